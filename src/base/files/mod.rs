//! Files on a volume that may hang: reading one by a deadline, and noticing that one changed.
//!
//! A call into a dead network volume can't be cancelled. So all of them run on threads of this
//! module's own, where one that hangs keeps nothing else waiting.

mod read;
#[cfg(test)]
mod tests;
mod turn;
mod watch;

pub use read::{read, read_secret};
pub use turn::run;
pub use watch::Watch;
