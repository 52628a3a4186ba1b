//! Whatever can run out, and who holds how much of it.
//!
//! `books` has the one rule of sharing, and a [`Lease`] is an entry in them. A connection holds its
//! leases through its [`Seat`], which also takes `turns` at the thread.

mod books;
mod holder;
mod lease;
mod queues;
mod seat;
mod turns;

pub use books::Use;
pub use holder::Holder;
pub use lease::{Lease, configure};
pub use queues::Queues;
pub use seat::{Seat, rouse, rouse_gradually};
pub use turns::{deal_turns, let_newcomers_in};
