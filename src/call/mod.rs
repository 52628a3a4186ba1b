//! The port that the app calls. Start reading at `steps`.

mod admission;
mod caller;
mod case;
mod connection;
pub mod errors;
mod grants;
mod guard;
mod line;
pub mod mcp;
mod memos;
mod own;
mod proxy;
mod reading;
mod receipt;
mod record;
mod room;
#[cfg(test)]
mod simulation;
mod steps;
mod watch;

pub use caller::Callers;
pub use proxy::Proxy;
#[cfg(any(test, feature = "fuzz"))]
pub use {grants::Scope, own::GrantRequest, own::Revocation};
