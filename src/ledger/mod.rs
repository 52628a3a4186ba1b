//! What must be remembered: grants, counts and values, as plain records behind a few operations.

mod counts;
mod grant;
mod memory;
mod operations;
mod remembered;
mod shared;
mod tables;

pub use counts::{Charge, Counts, Debit, Outcome, Wait};
pub use grant::{Ended, Grant, OpenGrant, Term, key_of, new_handle};
pub use memory::InMemory;
pub use operations::{Ledger, Revoked, Settlement};
pub use remembered::MAX_VALUES;
#[cfg(any(test, feature = "fuzz"))]
pub use remembered::Remembered;
pub use shared::Shared;
#[cfg(test)]
pub use shared::testing::on_own_store;
