//! The server's side of one call: its head within limits, its body, and the reply.

use std::future::{pending, poll_fn};
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version};
use pingora::ErrorType;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::server::HttpSession;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::body::Body;
use super::fields::{Fields, items};
use super::inbox::MAX_HEAD_BYTES;
use super::wire::{Wire, queued};
use super::{BodyError, Broken, Intake};
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Seat, Use};
use crate::wire::net::{SMALL_BUFFER, Socket};

const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// A whole TLS record, so that the upstream's connection need not keep the rest of it.
const REPLY_PIECE: usize = 16 * 1024;
/// For connections that get one answer only.
const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(5);
/// Closing with unread bytes sends a reset, which can take our answer with it. So read on for
/// this long at most, while the caller keeps sending.
const LINGER: Duration = Duration::from_secs(10);
const LINGER_SILENCE: Duration = Duration::from_secs(1);
/// What is queued of a reply that was cut is not worth a longer wait, and a stop must take effect.
const CUT_REPLY_WAIT: Duration = Duration::from_millis(250);
/// Unread bytes keep a socket readable, so nothing wakes us for a close behind them.
const LOOK_FOR_CLOSE_EVERY: Duration = Duration::from_millis(100);

pub struct Inbound {
    pub seat: Seat,
    session: HttpSession,
    wire: Wire,
    body: Body,
    /// If the head gives it.
    body_length: Option<u64>,
    sent_continue: bool,
    /// Whether all of the reply is queued.
    is_reply_whole: bool,
    is_first_call: bool,
}

pub enum Head {
    Read,
    Refused(Problem),
    /// No call came: the caller closed, or the connection was not worth keeping.
    None,
}

impl Inbound {
    pub fn new(socket: Socket, seat: Seat) -> Self {
        Self::on(Wire::new(socket, Intake::fixed()), seat, true)
    }

    fn on(wire: Wire, seat: Seat, is_first_call: bool) -> Self {
        let mut session = HttpSession::new(wire.for_session());
        // Pingora's timeouts count per read, and start a thread that wakes every 10 ms.
        session.set_read_timeout(None);
        // It never sees the body, so it can't tell.
        session.set_close_on_response_before_downstream_finish(false);
        wire.inbox().start_head(Some(seat.clone()));
        Self {
            seat,
            is_first_call,
            session,
            wire,
            body: Body::ENDED,
            body_length: None,
            sent_continue: false,
            is_reply_whole: false,
        }
    }

    /// Reads one request, gives `answer`'s response and closes.
    pub async fn answer_once(
        socket: Socket,
        answer: impl AsyncFnOnce(Result<&Parts, Problem>) -> Response<String>,
    ) {
        let mut call = Self::new(socket, Seat::spare());
        let (timer, stop) = (pin!(sleep(FIRST_BYTE_TIMEOUT)), pin!(pending()));
        let response = match call.read_head(timer, stop).await {
            Head::Read => answer(Ok(call.request())).await,
            Head::Refused(problem) => answer(Err(problem)).await,
            Head::None => return,
        };
        call.respond_and_close(response).await;
    }

    /// Waits for a first byte until `timer` or `stop`, then gives the rest of the head its time.
    pub async fn read_head(
        &mut self,
        mut timer: Pin<&mut Sleep>,
        mut stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Head {
        let Self { session, wire, .. } = self;
        let mut started = false;
        let read = {
            let mut reading = pin!(session.read_request());
            poll_fn(|cx| {
                if let Poll::Ready(read) = reading.as_mut().poll(cx) {
                    return Poll::Ready(Some(read));
                }
                if !started && wire.inbox().head_bytes() > 0 {
                    started = true;
                    timer.as_mut().reset(Instant::now() + HEAD_TIMEOUT);
                }
                let gave_up = timer.as_mut().poll(cx).is_ready()
                    || (!started && stop.as_mut().poll(cx).is_ready());
                if gave_up {
                    Poll::Ready(None)
                } else {
                    Poll::Pending
                }
            })
            .await
        };
        Head::Refused(match read {
            Some(Ok(Some(..=MAX_HEAD_BYTES))) => {
                let headers = &session.req_header().headers;
                if wire.inbox().hold_head(headers.len()) {
                    self.body = Body::framed_by(headers).unwrap_or(Body::ENDED);
                    self.body_length = match self.body {
                        Body::Sized(length) => Some(length),
                        _ => None,
                    };
                    return Head::Read;
                }
                Problem::no_room(Use::Heads)
            }
            Some(Ok(Some(_))) => too_large(),
            Some(Err(error)) => unreadable(&error, session, wire.inbox().head_bytes()),
            None if started => too_slow(),
            Some(Ok(None)) | None => return Head::None,
        })
    }

    /// Only after [`Head::Read`].
    pub fn request(&self) -> &RequestHeader {
        self.session.req_header()
    }

    pub fn request_mut(&mut self) -> &mut RequestHeader {
        self.session.req_header_mut()
    }

    /// The length of the request's body, if the head gives it.
    pub fn body_length(&self) -> Option<u64> {
        self.body_length
    }

    pub fn is_body_whole(&self) -> bool {
        self.body.has_ended()
    }

    /// A piece of a body that is not yet whole. It is empty for mere framing. Safe to cancel.
    pub async fn read_body(&mut self, at_most: usize) -> Result<BytesMut, BodyError> {
        let piece = self.wire.read_body(&mut self.body, at_most).await;
        piece.inspect_err(|_| self.close_after_this_call())
    }

    /// Returns when the caller has hung up. It borrows nothing, and is safe to cancel.
    pub fn left(&self) -> impl Future<Output = ()> + use<> {
        let (wire, is_body_whole) = (self.wire.clone(), self.is_body_whole());
        let fits = (self.body_length).is_some_and(|length| length <= SMALL_BUFFER as u64 / 2);
        async move {
            if !is_body_whole && !fits {
                wire.widen();
            }
            if !is_body_whole || wire.next_message().await {
                while !wire.peer_has_closed() {
                    Box::pin(sleep(LOOK_FOR_CLOSE_EVERY)).await;
                }
            }
        }
    }

    /// Whether the caller's close has arrived, even behind bytes that are still unread.
    pub fn has_left(&self) -> bool {
        self.wire.peer_has_closed()
    }

    /// Gives up on `work` if the caller hangs up first. It reads none of the body.
    pub fn unless_left<T, F: Future<Output = T>>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T, BodyError>> + use<T, F> {
        let left = self.left();
        async {
            tokio::select! {
                biased;
                done = work => Ok(done),
                () = left => Err(BodyError::Left),
            }
        }
    }

    /// Queues a 1xx head, unless the caller can't take it or has had it.
    pub fn write_interim(
        &mut self,
        status: StatusCode,
        add: impl FnOnce(&Parts, &mut Fields<'_>),
    ) -> Result<(), Broken> {
        let is_repeat =
            status == StatusCode::CONTINUE && std::mem::replace(&mut self.sent_continue, true);
        if is_repeat || self.request().version != Version::HTTP_11 {
            return Ok(());
        }
        self.write(empty_head(status).into(), add)
    }

    /// Queues a final head with the status of `reply`, framed as its length and the caller allow.
    pub fn write_head(
        &mut self,
        reply: &ResponseHeader,
        reason: Option<&str>,
        add: impl FnOnce(&Parts, &mut Fields<'_>),
    ) -> Result<(), Broken> {
        if !self.is_body_whole() {
            // What is still to come of it must not be taken for the next call.
            self.close_after_this_call();
        }
        self.wire.outbox().pass_to(self.seat.holder());
        let request = self.session.req_header();
        let mut head = empty_head(reply.status);
        let framing = &mut head.headers;
        if let Some(length) = reply.headers.get(CONTENT_LENGTH) {
            framing.insert(CONTENT_LENGTH, only_once(length));
        } else if request.version != Version::HTTP_10 {
            for coding in reply.headers.get_all(TRANSFER_ENCODING) {
                framing.append(TRANSFER_ENCODING, coding.clone());
            }
        }
        if reply.status == StatusCode::SWITCHING_PROTOCOLS {
            add_websocket_upgrade(framing);
            self.body = Body::UntilClose;
        } else if ends_by_closing(reply.status, framing, request) {
            match request.version {
                // Only a reset can then show that the body was cut.
                Version::HTTP_10 => self.wire.set_reset_on_close(true),
                _ => _ = framing.append(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
            }
        }
        let mut head = ResponseHeader::from(head);
        _ = head.set_reason_phrase(reason);
        self.write(head, add)
    }

    fn write(
        &mut self,
        head: ResponseHeader,
        add: impl FnOnce(&Parts, &mut Fields<'_>),
    ) -> Result<(), Broken> {
        let Self { session, wire, .. } = self;
        let start = wire.outbox().start_head();
        queued(session.write_response_header(Box::new(head)))?;
        (wire.outbox()).end_head(start, |fields| add(session.req_header(), fields))
    }

    /// How much more of the reply may be queued.
    pub fn room(&self) -> usize {
        self.wire.outbox().room(REPLY_PIECE)
    }

    pub fn write_body(&mut self, piece: &[u8]) -> Result<(), Broken> {
        // An empty piece would be written as the last chunk.
        if !piece.is_empty() {
            queued(self.session.write_body(piece))?;
        }
        Ok(())
    }

    /// Fails if the body fell short of its length.
    pub fn end_body(&mut self) -> Result<(), Broken> {
        queued(self.session.finish_body())?;
        self.wire.outbox().end_message(false);
        self.is_reply_whole = true;
        Ok(())
    }

    /// Sends what is queued, if anything is. It borrows nothing, and is safe to cancel.
    pub fn flush(&self) -> Option<impl Future<Output = Result<(), Broken>> + use<>> {
        let is_needed = self.wire.outbox().needs_flush();
        let wire = is_needed.then(|| self.wire.clone())?;
        Some(async move { wire.flush().await })
    }

    pub fn close_after_this_call(&mut self) {
        self.session.set_server_keepalive(None);
    }

    /// The connection closes, and what is still queued is dropped unless it leaves at once.
    pub fn cut_reply(&mut self) {
        self.is_reply_whole = false;
        self.close_after_this_call();
    }

    /// Queues an answer of our own. What has already arrived of the body is dropped, so that the
    /// connection can be kept.
    pub fn respond(&mut self, response: Response<String>) {
        while self.session.will_keepalive() && !self.is_body_whole() {
            if !matches!(self.read_body(REPLY_PIECE).now_or_never(), Some(Ok(_))) {
                self.close_after_this_call();
            }
        }
        let (mut head, body) = response.into_parts();
        head.headers.insert(CONTENT_LENGTH, body.len().into());
        // The flush that follows finds out whether the caller is still there.
        _ = queued(self.session.write_response_header(Box::new(head.into())));
        _ = self.write_body(body.as_bytes());
        self.is_reply_whole = true;
    }

    pub async fn respond_and_close(&mut self, response: Response<String>) {
        self.close_after_this_call();
        self.respond(response);
        self.next_call(|| false).await;
    }

    /// Closes at once. A caller who is waiting for an answer gets `response`, if the socket takes it.
    pub fn make_way(mut self, response: Response<String>) {
        let is_waiting = self.is_first_call || self.wire.inbox().head_bytes() > 0;
        if self.wire.outbox().needs_flush() {
            self.wire.set_reset_on_close(true);
        } else if is_waiting && !self.is_reply_whole {
            self.close_after_this_call();
            self.respond(response);
            _ = self.wire.flush().now_or_never();
        }
    }

    /// Sends what is queued of the reply. One that was cut is dropped if the caller is not reading.
    async fn end_reply(&mut self) -> Result<(), Broken> {
        if self.is_reply_whole {
            (self.wire.outbox()).end_message(!self.session.will_keepalive());
            self.wire.flush().await?;
            self.wire.set_reset_on_close(false);
            return Ok(());
        }
        let flushed = Box::pin(timeout(CUT_REPLY_WAIT, self.wire.flush())).await;
        flushed.unwrap_or_else(|_| {
            self.wire.set_reset_on_close(true);
            Err(Broken)
        })
    }

    /// Ends the connection for the caller, while its call goes on.
    pub async fn hang_up(&mut self) {
        self.close_after_this_call();
        let ended = timeout(CUT_REPLY_WAIT, self.end_reply()).await;
        if ended != Ok(Ok(())) || self.wire.close_write().await.is_err() {
            self.wire.close();
        }
    }

    /// Sends the rest of the reply, and starts over if the connection may have another call.
    /// In a `hurry` it does not wait for the caller to notice a close.
    pub async fn next_call(&mut self, hurry: impl FnOnce() -> bool) -> bool {
        self.seat.stand_down();
        if self.end_reply().await.is_err() {
            return false;
        }
        self.wire.end_call();
        let (is_kept, has_unread_body) = (self.session.will_keepalive(), !self.is_body_whole());
        // The session goes, and with it the head.
        *self = Self::on(self.wire.clone(), self.seat.clone(), false);
        self.seat.end_call();
        if !is_kept && (has_unread_body || !hurry()) {
            Box::pin(close_gently(&self.wire)).await;
        }
        is_kept
    }
}

/// Any other upgrade, such as h2c, would carry calls that the proxy can't see.
pub fn asks_for_websocket(request: &Parts) -> bool {
    let headers = &request.headers;
    request.method == Method::GET
        && request.version == Version::HTTP_11
        && headers
            .get(UPGRADE)
            .is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && !headers.contains_key(TRANSFER_ENCODING)
        && headers
            .get(CONTENT_LENGTH)
            .is_none_or(|length| length == "0")
}

pub(super) fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

fn empty_head(status: StatusCode) -> http::response::Parts {
    let (mut head, ()) = Response::new(()).into_parts();
    head.status = status;
    head
}

/// Of a length such as `2, 2`. Pingora has refused lengths that differ.
fn only_once(length: &HeaderValue) -> HeaderValue {
    let first = items(length).next();
    let first = first.filter(|first| first.len() < length.len());
    let first = first.and_then(|first| HeaderValue::from_bytes(first).ok());
    first.unwrap_or_else(|| length.clone())
}

/// Whether a reply with this head has a body whose end only the connection's close marks.
fn ends_by_closing(status: StatusCode, headers: &HeaderMap, request: &Parts) -> bool {
    !(Body::framed_by(headers).is_some()
        || request.method == Method::HEAD
        || matches!(status.as_u16(), 100..200 | 204 | 304))
}

async fn close_gently(wire: &Wire) {
    let linger = async {
        wire.close_write().await.ok()?;
        let mut unread = Body::UntilClose;
        while !unread.has_ended() {
            let read = timeout(LINGER_SILENCE, wire.read_body(&mut unread, REPLY_PIECE));
            read.await.ok()?.ok()?;
        }
        Some(())
    };
    _ = timeout(LINGER, linger).await;
}

/// Never repeats pingora's message, which quotes the request and so may hold a user's JWT.
fn unreadable(error: &pingora::Error, session: &HttpSession, received: usize) -> Problem {
    let cause = error.root_cause();
    let parse_error = cause.downcast_ref::<httparse::Error>();
    if received > MAX_HEAD_BYTES || parse_error == Some(&httparse::Error::TooManyHeaders) {
        too_large()
    } else if cause.downcast_ref().map(io::Error::kind) == Some(ErrorKind::OutOfMemory) {
        Problem::no_room(Use::Heads)
    } else if parse_error.is_none()
        && *error.etype() == ErrorType::InvalidHTTPHeader
        // Only its target can stop a head between being parsed and being kept.
        && session.get_header(HOST).is_none()
    {
        Code::RequestRefused.because(
            r#"The request's path or query has a character that a URL may not hold, such as " or <"#,
            "Percent-encode it, and all JSON in a query, as encodeURIComponent or \
             `curl -G --data-urlencode` does",
        )
    } else {
        Code::RequestRefused.because(
            "The request is not valid HTTP/1.1, or is ambiguous about its host or its length",
            "Call the proxy over plain http://, with a percent-encoded path and query, one Host \
             and one way of framing the body",
        )
    }
}

fn too_large() -> Problem {
    let limit = MAX_HEAD_BYTES / 1024;
    let cause = format!("The request's head is past the limit of {limit} KiB or 256 headers");
    let problem = Code::RequestRefused.because(cause, "Send fewer or smaller headers");
    problem.with_status(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE)
}

fn too_slow() -> Problem {
    let limit = HEAD_TIMEOUT.as_secs();
    let cause = format!("The request's head did not arrive within the limit of {limit} s");
    Code::RequestRefused
        .because(cause, "Send it in one go")
        .with_status(StatusCode::REQUEST_TIMEOUT)
}
