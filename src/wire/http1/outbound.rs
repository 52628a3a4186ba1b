//! The client's side of one call, on one connection.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderName, Method, Request};
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;
use tokio::io::AsyncWriteExt;

use super::Broken;
use super::body::Body;
use super::fields::Fields;
use super::inbound::{add_websocket_upgrade, asks_for_websocket};
use super::wire::{Wire, queued};
use crate::base::shares::Holder;

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Every connection may have this much of an upload under way, and TLS as much again.
const UPLOAD_PIECE: usize = 4 * 1024;

pub struct Outbound {
    /// Dropped as soon as it has nothing left to do, since it holds on to 64 KiB.
    session: Option<Box<HttpSession>>,
    wire: Wire,
    is_for_head_only: bool,
    /// From the final head on.
    body: Option<Body>,
    /// If the connection can take another call, how long the server keeps it idle.
    reuse: Option<Option<Duration>>,
}

pub enum Progress {
    /// An interim head, or the final one.
    Head,
    /// Empty for mere framing.
    Piece(Bytes),
    Sent,
}

impl Outbound {
    /// Queues a head with the method, target and framing of `request`, and the fields from `add`.
    pub fn start(
        wire: Wire,
        request: &Parts,
        holder: Holder,
        add: impl FnOnce(&mut Fields<'_>),
    ) -> Result<Self, Broken> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = request.method.clone();
        head.uri = request.uri.clone();
        for name in [CONTENT_LENGTH, TRANSFER_ENCODING] {
            if let Some(value) = request.headers.get(&name) {
                head.headers.insert(name, value.clone());
            }
        }
        if asks_for_websocket(request) {
            add_websocket_upgrade(&mut head.headers);
        }
        let mut session = Box::new(HttpSession::new(wire.for_session()));
        let start = wire.outbox().start_head();
        queued(session.write_request_header(Box::new(head.into())))?;
        wire.outbox().end_head(start, add)?;
        wire.inbox().start_head(None);
        wire.outbox().pass_to(holder);
        Ok(Self {
            session: Some(session),
            wire,
            is_for_head_only: request.method == Method::HEAD,
            body: None,
            reuse: None,
        })
    }

    /// How much more of the request may be queued.
    pub fn room(&self) -> usize {
        self.wire.outbox().room(UPLOAD_PIECE)
    }

    pub fn write_body(&mut self, piece: &[u8], is_last: bool) -> Result<(), Broken> {
        match &mut self.session {
            // A WebSocket's bytes have no framing of HTTP's.
            None => _ = self.wire.write_all(piece).now_or_never().ok_or(Broken)?,
            Some(session) => {
                if !piece.is_empty() {
                    queued(session.write_body(piece))?;
                }
                if is_last {
                    queued(session.finish_body())?;
                }
            }
        }
        if is_last {
            self.wire.outbox().end_message(false);
        }
        Ok(())
    }

    pub fn has_unsent(&self) -> bool {
        self.wire.outbox().needs_flush()
    }

    /// Whether the server has stopped taking the request. It may still have answered.
    pub fn is_refusing(&self) -> bool {
        self.wire.outbox().has_failed
    }

    /// Reads up to `room` bytes, or else sends what is queued. Safe to cancel.
    pub async fn advance(&mut self, room: usize) -> Result<Progress, Broken> {
        let wire = self.wire.clone();
        let has_unsent = self.has_unsent();
        tokio::select! {
            biased;
            progress = self.read(room), if room > 0 => progress,
            _ = wire.flush(), if has_unsent => Ok(Progress::Sent),
            else => std::future::pending().await,
        }
    }

    async fn read(&mut self, room: usize) -> Result<Progress, Broken> {
        if let Some(body) = &mut self.body {
            let piece = self.wire.read_body(body, room).await;
            return piece
                .map(|piece| Progress::Piece(piece.freeze()))
                .or(Err(Broken));
        }
        // Pingora's read is costly to set up, so it starts only once there is something to read.
        if self.wire.inbox().head_bytes() == 0 {
            self.wire.next_message().await;
        }
        Box::pin(self.read_head()).await
    }

    async fn read_head(&mut self) -> Result<Progress, Broken> {
        let session = self.session.as_mut().ok_or(Broken)?;
        session.read_response().await.or(Err(Broken))?;
        self.wire.inbox().start_head(None);
        session.respect_keepalive();
        let head = session.resp_header().ok_or(Broken)?;
        self.body = match head.status.as_u16() {
            101 if session.was_upgraded() => Some(Body::UntilClose),
            101 => return Err(Broken),
            100..200 => None,
            204 | 304 => Some(Body::ENDED),
            _ if self.is_for_head_only => Some(Body::ENDED),
            _ => Some(Body::framed_by(&head.headers).unwrap_or(Body::UntilClose)),
        };
        self.reuse = session.will_keepalive().then(|| idle_limit(head));
        Ok(Progress::Head)
    }

    /// The last head that [`advance`](Self::advance) has read.
    pub fn head(&self) -> Option<&ResponseHeader> {
        self.session.as_ref()?.resp_header()
    }

    /// For when the final head has been passed on, and no more of a framed body will be written.
    pub fn forget_heads(&mut self) {
        self.session = None;
    }

    pub fn is_reply_whole(&self) -> bool {
        self.body == Some(Body::ENDED)
    }

    /// The connection, if it can take another call, and how long the server keeps it idle.
    pub fn into_reusable(self) -> Option<(Wire, Option<Duration>)> {
        let is_clean = !self.has_unsent() && !self.is_refusing() && self.wire.inbox().is_empty();
        Some((self.wire, self.reuse.filter(|_| is_clean)?))
    }
}

/// From `Keep-Alive: timeout=5`.
fn idle_limit(head: &ResponseHeader) -> Option<Duration> {
    let parameters = head.headers.get(KEEP_ALIVE)?;
    let mut parameters = parameters.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}
