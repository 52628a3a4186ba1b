//! Whoever sends a call keeps an eye on it while it is open.

use http::HeaderValue;

use super::request::Request;
use crate::base::problem::Problem;
use crate::base::secret::Bearer;
use crate::wire::http1::ResponseHeader;

pub enum Seen<'a> {
    /// With its offset. A call that is sent again shows the same offsets again.
    Request(usize, &'a [u8]),
    RequestEnd,
    ReplyHead(&'a ResponseHeader),
    Reply(&'a [u8]),
    ReplyEnd,
}

pub trait Overseer: Send + Sync {
    /// What the call is sent with, and its reply must not echo.
    fn bearer(&self) -> &Bearer;

    /// Asked right before the call is sent, since a connection may have taken long to get.
    fn is_outdated(&self) -> bool;

    /// Returns when there may be a reason to cut the call. Safe to cancel.
    fn alarm(&self, is_uploading: bool) -> impl Future<Output = ()> + Send;

    /// Asked after each alarm. An error ends the call.
    fn review(&mut self, request: &Request<'_>) -> Result<(), Problem>;

    /// Asked before it is passed on. An error ends the call.
    fn see(&mut self, seen: Seen<'_>) -> Result<(), Problem>;

    fn traceparent(&self) -> Option<HeaderValue>;

    fn request_id(&self) -> Option<HeaderValue>;
}
