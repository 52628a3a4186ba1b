//! What must be remembered: grants and counts, as plain records behind a few operations.

mod counts;
mod grant;
mod memory;
mod operations;

pub use counts::{Charge, Counts, Debit, Outcome, Wait};
pub use grant::{Grant, OpenGrant, Term, ended, key_of, new_handle};
pub use memory::InMemory;
pub use operations::{Ledger, Revoked};
