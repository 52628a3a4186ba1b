//! One try of a call, over either protocol.

use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Version};
use tokio::time::Instant;

use super::failure::Lost;
use super::heads::Heads;
use super::http2::Stream;
use super::overseer::Overseer;
use super::pool::Way;
use super::request::Request;
use crate::wire::http1::{Outbound, Progress, ResponseHeader};

pub enum Link {
    /// With when its connection was opened.
    Http1(Outbound, Instant),
    Http2(Stream),
}

macro_rules! either {
    ($self:ident, $link:ident => $call:expr) => {
        match $self {
            Link::Http1($link, _) => $call,
            Link::Http2($link) => $call,
        }
    };
}

impl Link {
    /// Queues the head of `request`.
    pub fn start(
        way: Way,
        request: &Request<'_>,
        heads: &Heads,
        overseer: &impl Overseer,
    ) -> Result<Self, Lost> {
        let (app, bearer, traceparent) =
            (request.head(), overseer.bearer(), overseer.traceparent());
        match way {
            Way::Http1(wire, opened) => {
                let outbound = Outbound::start(wire, app, request.app.seat.holder(), |fields| {
                    fields.add((&HOST).into(), &heads.host);
                    heads.request(app, bearer, traceparent.as_ref(), |name, value| {
                        fields.add(name, value)
                    });
                });
                Ok(Self::Http1(outbound.or(Err(Lost::Broken))?, opened))
            }
            Way::Http2(seat) => {
                let mut fields = HeaderMap::with_capacity(app.headers.len() + 1);
                heads.request(app, bearer, traceparent.as_ref(), |name, value| {
                    fields.append(name.known_as, value.clone());
                });
                if let Some(length) = app.headers.get(CONTENT_LENGTH) {
                    fields.insert(CONTENT_LENGTH, length.clone());
                }
                let mut head = http::Request::new(());
                *head.method_mut() = app.method.clone();
                *head.uri_mut() = heads.absolute(&app.uri).ok_or(Lost::Broken)?;
                *head.version_mut() = Version::HTTP_2;
                *head.headers_mut() = fields;
                Stream::start(seat, head, !request.is_all_sent()).map(Self::Http2)
            }
        }
    }

    /// How much more of the request may be queued.
    pub fn room(&self) -> usize {
        either!(self, link => link.room())
    }

    pub fn write_body(&mut self, piece: &[u8], is_last: bool) -> Result<(), Lost> {
        match self {
            Self::Http1(link, _) => link.write_body(piece, is_last).or(Err(Lost::Broken))?,
            Self::Http2(link) => link.write_body(piece, is_last),
        }
        Ok(())
    }

    /// Whether something is queued that would be lost with the link.
    pub fn has_unsent(&self) -> bool {
        matches!(self, Self::Http1(link, _) if link.has_unsent())
    }

    /// Whether the server has stopped taking the request. It may still have answered.
    pub fn is_refusing(&self) -> bool {
        either!(self, link => link.is_refusing())
    }

    /// Reads, if the app has `room`, or else sends what is queued. Safe to cancel.
    pub async fn advance(&mut self, room: usize) -> Result<Progress, Lost> {
        match self {
            Self::Http1(link, _) => link.advance(room).await.or(Err(Lost::Broken)),
            Self::Http2(link) => link.advance(room).await,
        }
    }

    /// The last head that [`advance`](Self::advance) has read.
    pub fn head(&self) -> Option<&ResponseHeader> {
        either!(self, link => link.head())
    }

    /// For when the final head has been passed on, and no more of a framed body will be written.
    pub fn forget_heads(&mut self) {
        either!(self, link => link.forget_heads())
    }

    pub fn is_reply_whole(&self) -> bool {
        either!(self, link => link.is_reply_whole())
    }
}
