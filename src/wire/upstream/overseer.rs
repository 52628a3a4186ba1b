//! Whoever sends a call keeps an eye on it while it is open.

use std::future::poll_fn;
use std::task::Poll;

use http::HeaderValue;

use super::request::Request;
use crate::base::problem::Problem;
use crate::base::secret::Bearer;
use crate::wire::http1::ResponseHeader;

#[derive(Clone, Copy)]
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

    /// Whether there may be a reason to cut the call. Whatever brings one about must
    /// [rouse](crate::base::shares::rouse) it.
    fn is_due(&self, is_uploading: bool) -> bool;

    fn alarm(&self, is_uploading: bool) -> impl Future<Output = ()> + Send {
        poll_fn(move |_| match self.is_due(is_uploading) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
    }

    /// Asked after each alarm. An error ends the call.
    fn review(&mut self, request: &Request<'_>) -> Result<(), Problem>;

    /// Asked before it is passed on. An error ends the call.
    fn see(&mut self, seen: Seen<'_>) -> Result<(), Problem>;

    /// All of the reply has been seen, and its last byte waits for this. It may be told twice.
    fn settle(&mut self) -> impl Future<Output = ()> + Send;

    fn traceparent(&self) -> Option<HeaderValue>;

    fn request_id(&self) -> Option<HeaderValue>;
}
