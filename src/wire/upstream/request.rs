//! The app's request, with what has been read of its body kept so that it can be sent again.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use http::header::EXPECT;
use http::{Method, StatusCode};

use crate::base::problem::{Code, Problem};
use crate::base::shares::{Lease, Seat, Use};
use crate::base::{clock, headers};
use crate::wire::http1::{BodyError, Inbound, RequestHeader};

const MAX_KEPT: usize = 1024 * 1024;
/// Every connection may keep this much.
const TINY_BODY: usize = 2 * 1024;
const SMALL_BODY: usize = 64 * 1024;
const PIECE_BYTES: usize = 4 * 1024;

pub struct Request<'a> {
    pub app: &'a mut Inbound,
    body: Kept,
    /// How much of the kept body the current try has sent.
    pub(super) sent: usize,
    /// A call that only reads is sent again after a break, but only once.
    pub(super) may_resend: bool,
    /// Whether an earlier try was sent, and got no reply.
    pub(super) may_have_run: bool,
    /// Tries that may have reached the upstream.
    pub tries: u32,
}

/// Why a body was not read ahead, if it was not. What was read of it is still there, so it can be
/// sent all the same.
type Unread = Option<Box<Problem>>;

struct Kept {
    /// `None` once any of the body has been let go.
    bytes: Option<Vec<u8>>,
    length: Option<usize>,
    /// Whether its seat holds it, as one that the proxy must read. If not, it is a `copy`.
    is_needed: bool,
    copy: Option<Lease>,
}

impl<'a> Request<'a> {
    pub fn new(app: &'a mut Inbound) -> Self {
        let length = (app.body_length()).map(|length| length.try_into().unwrap_or(usize::MAX));
        Self {
            body: Kept {
                bytes: (length <= Some(MAX_KEPT)).then(Vec::new),
                length,
                is_needed: false,
                copy: None,
            },
            sent: 0,
            may_resend: true,
            may_have_run: false,
            tries: 0,
            app,
        }
    }

    pub fn head(&self) -> &RequestHeader {
        self.app.request()
    }

    /// At Swirls any method but GET can run a workflow, and so can a GET that stands for another.
    pub fn only_reads(&self) -> bool {
        self.head().method == Method::GET && headers::disguise(&self.head().headers).is_none()
    }

    /// Whether all of the body that was read so far is kept.
    pub fn can_be_sent_again(&self) -> bool {
        self.body.bytes.is_some()
    }

    pub fn was_sent(&self) -> bool {
        self.tries > 0
    }

    /// Whether the app holds its body back until it is told to go on.
    pub fn awaits_continue(&self) -> bool {
        !self.app.is_body_whole() && self.head().headers.contains_key(EXPECT)
    }

    /// If all of it has been read, and is still kept.
    pub fn whole_body(&self) -> Option<&[u8]> {
        (self.body.bytes.as_deref()).filter(|_| self.app.is_body_whole())
    }

    /// Reads the body before it is sent, for [`whole_body`](Self::whole_body), into the share of
    /// [`Use::Bodies`] or [`Use::Copies`].
    pub async fn read_whole(
        &mut self,
        purpose: Use,
        limit: usize,
        within: Duration,
    ) -> Result<Unread, BodyError> {
        if self.body.length > Some(limit) || self.body.bytes.is_none() {
            return Ok(too_large(limit));
        }
        self.body.is_needed |= purpose == Use::Bodies;
        let mut read = std::pin::pin!(self.read_ahead(limit));
        // Most bodies have come with their head, and need no timer.
        if let Some(done) = read.as_mut().now_or_never() {
            return done;
        }
        let timed = Box::pin(tokio::time::timeout(within, read));
        timed.await.unwrap_or_else(|_| Ok(too_slow(within)))
    }

    async fn read_ahead(&mut self, limit: usize) -> Result<Unread, BodyError> {
        if self.awaits_continue() {
            _ = self.app.write_interim(StatusCode::CONTINUE, |_, _| {});
            OptionFuture::from(self.app.flush()).await;
        }
        loop {
            let kept = self.body.bytes.as_ref().map_or(0, Vec::len);
            if kept > limit {
                return Ok(too_large(limit));
            } else if self.app.is_body_whole() {
                return Ok(None);
            }
            let piece = self.app.read_body(PIECE_BYTES).await?;
            if !self.body.push(&piece, true, &self.app.seat) && kept + piece.len() <= limit {
                return Ok(Some(Problem::no_room(Use::Bodies).into()));
            }
        }
    }

    /// Whether the current try has had all of the body.
    pub(super) fn is_all_sent(&self) -> bool {
        !self.has_unsent() && self.app.is_body_whole()
    }

    fn has_unsent(&self) -> bool {
        (self.body.bytes.as_ref()).is_some_and(|kept| self.sent < kept.len())
    }

    /// The next piece for the current try, which may be empty. Safe to cancel.
    pub(super) async fn next_piece(&mut self, room: usize) -> Result<BytesMut, BodyError> {
        if let Some(kept) = self.body.bytes.as_ref().filter(|_| self.has_unsent()) {
            let piece = &kept[self.sent..kept.len().min(self.sent + room)];
            self.sent += piece.len();
            return Ok(piece.into());
        }
        let piece = self.app.read_body(room).await?;
        self.sent += piece.len();
        self.body.push(&piece, false, &self.app.seat);
        Ok(piece)
    }

    /// For when the reply has begun, unless the current try still needs what is kept. A tiny body
    /// stays, so that a new policy can judge the call by it.
    pub(super) fn let_go(&mut self) {
        let held = self.body.bytes.as_ref().map_or(0, Vec::capacity);
        if held > TINY_BODY && !self.has_unsent() {
            self.body.let_go(&self.app.seat);
        }
    }
}

impl Kept {
    /// Whether there was room for `piece`. If not, it is kept only if it `must` be.
    fn push(&mut self, piece: &[u8], must: bool, seat: &Seat) -> bool {
        let Some(bytes) = &mut self.bytes else {
            return false;
        };
        let needed = bytes.len() + piece.len();
        let mut fits = true;
        if needed > bytes.capacity() {
            // By what has arrived, so that a length that is only announced holds nothing.
            let capacity = needed.max(2 * bytes.capacity());
            let capacity = capacity.min(self.length.unwrap_or(MAX_KEPT));
            let mut hold = || match self.is_needed {
                true => seat.hold(Use::Bodies, capacity),
                false => lease_copy(&mut self.copy, seat, capacity),
            };
            fits = needed <= capacity && (capacity <= TINY_BODY || hold());
            if !fits && !must {
                self.let_go(seat);
                return false;
            }
            let room = if fits { capacity } else { needed };
            bytes.reserve_exact(room - bytes.len());
        }
        bytes.extend_from_slice(piece);
        fits
    }

    fn let_go(&mut self, seat: &Seat) {
        (self.bytes, self.copy) = (None, None);
        seat.hold(Use::Bodies, 0);
    }
}

fn lease_copy(copy: &mut Option<Lease>, seat: &Seat, bytes: usize) -> bool {
    let purpose = if bytes > SMALL_BODY {
        Use::LargeCopies
    } else {
        Use::Copies
    };
    match copy {
        Some(lease) if (lease.amount() > SMALL_BODY) == (bytes > SMALL_BODY) => lease.resize(bytes),
        _ => Lease::take(purpose, seat.holder(), bytes).is_some_and(|lease| {
            *copy = Some(lease);
            true
        }),
    }
}

fn too_large(limit: usize) -> Unread {
    let limit = limit / 1024;
    let cause =
        format!("The proxy must read this request's body, which is past the limit of {limit} KiB");
    let problem = Code::RequestRefused.because(cause, "Send a smaller one");
    Some(problem.into())
}

fn too_slow(limit: Duration) -> Unread {
    let cause = format!(
        "The proxy must read this request's body, which did not arrive within {}",
        clock::readable(limit)
    );
    let problem = Code::RequestRefused.because(cause, "Send it in one go");
    Some(problem.with_status(StatusCode::REQUEST_TIMEOUT).into())
}
