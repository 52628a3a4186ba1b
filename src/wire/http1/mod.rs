//! HTTP/1.1, through pingora's sessions: for the app, the admin port and the upstream.

mod body;
mod fields;
mod inbound;
mod inbox;
mod intake;
mod outbound;
mod outbox;
mod stream;
mod wire;

#[cfg(any(test, feature = "fuzz"))]
pub use body::{Body, Chunk};
pub use fields::{Name, items, reply_fields, request_fields};
pub use inbound::{Head, Inbound, asks_for_websocket};
pub use intake::Intake;
pub use outbound::{Outbound, Progress};
pub use pingora::http::{RequestHeader, ResponseHeader};
pub use wire::Wire;

/// The peer has gone or broke the protocol. It holds no text: pingora's errors quote what was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BodyError {
    /// The peer hung up.
    Left,
    Malformed,
}
