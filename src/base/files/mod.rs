//! Files on a volume that may hang: reading one by a deadline, and noticing that one changed.

mod read;
#[cfg(test)]
mod tests;
mod watch;

pub use read::{read, read_secret, run};
pub use watch::Watch;
