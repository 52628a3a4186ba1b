//! The forwarding loop: moves one call's bytes both ways at once, over one link.

use futures_util::future::OptionFuture;
use http::StatusCode;
use tokio::time::sleep;

use super::failure::{Cut, Lost, STALL_LIMIT};
use super::heads::Heads;
use super::link::Link;
use super::overseer::{Overseer, Seen};
use super::pool::{Pool, Way};
use super::request::Request;
use crate::base::headers::REQUEST_ID;
use crate::wire::http1::{BodyError, Progress, asks_for_websocket};

const APP_LEFT: Cut = Cut::App(BodyError::Left);

/// Who has a part in a call, besides the upstream.
pub struct Parties<'a, 'r, O> {
    pub request: &'a mut Request<'r>,
    pub overseer: &'a mut O,
    pub heads: &'a Heads,
}

pub struct Relay {
    link: Link,
    uploading: bool,
    /// Of the last head that came.
    status: Option<StatusCode>,
    reply_ended: bool,
}

impl Relay {
    pub fn start(way: Way, parties: &mut Parties<'_, '_, impl Overseer>) -> Result<Self, Cut> {
        let Parties {
            request,
            overseer,
            heads,
        } = parties;
        let traceparent = overseer.traceparent();
        request.tries += 1;
        request.rewind();
        let mut relay = Self {
            link: Link::start(way, request, heads, overseer.bearer(), traceparent.as_ref())?,
            uploading: true,
            status: None,
            reply_ended: false,
        };
        relay.upload(&[], parties)?;
        Ok(relay)
    }

    /// Passes interim heads on.
    pub async fn until_final_head(
        &mut self,
        parties: &mut Parties<'_, '_, impl Overseer>,
    ) -> Result<(), Cut> {
        loop {
            self.step(parties).await?;
            let (Some(status), Some(head)) = (self.status, self.link.head()) else {
                continue;
            };
            if !status.is_informational() || self.is_websocket() {
                return Ok(());
            }
            self.status = None;
            let Parties {
                request,
                overseer,
                heads,
            } = parties;
            // Early hints would tell of a page that only a WS rule has let the app ask for.
            if asks_for_websocket(request.head()) {
                continue;
            }
            let written = request.app.write_interim(status, |app, fields| {
                heads.reply(head, app, overseer.bearer(), |name, value| {
                    fields.add(name, value)
                });
            });
            written.or(Err(APP_LEFT))?;
        }
    }

    pub fn status(&self) -> StatusCode {
        self.status.unwrap_or_default()
    }

    fn is_websocket(&self) -> bool {
        self.status == Some(StatusCode::SWITCHING_PROTOCOLS)
    }

    /// Passes the final head on, and runs until the reply has ended.
    pub async fn finish(
        mut self,
        parties: &mut Parties<'_, '_, impl Overseer>,
        pool: &Pool,
    ) -> Result<(), Cut> {
        let Parties {
            request,
            overseer,
            heads,
        } = parties;
        let head = self.link.head().ok_or(Lost::Broken)?;
        overseer.see(Seen::ReplyHead(head));
        let reason = head.get_reason_phrase();
        let reason = reason.filter(|text| !overseer.bearer().is_echoed_in(text.as_bytes()));
        let written = request.app.write_head(head, reason, |app, fields| {
            heads.reply(head, app, overseer.bearer(), |name, value| {
                fields.add(name, value)
            });
            if let Some(id) = overseer.request_id() {
                fields.add((&REQUEST_ID).into(), &id);
            }
        });
        written.or(Err(APP_LEFT))?;
        self.uploading |= self.is_websocket();
        self.end_reply_if_whole(parties.request)?;
        while !self.reply_ended || self.owes_upload() {
            parties.request.let_go();
            if !self.uploading || self.is_websocket() {
                self.link.forget_heads();
            }
            self.step(parties).await?;
        }
        if !self.uploading {
            self.link.finish(pool);
        }
        Ok(())
    }

    /// An upstream that accepts a call early still gets all of it; one that refuses does not.
    fn owes_upload(&self) -> bool {
        match self.status().is_success() {
            true => (self.uploading || self.link.has_unsent()) && !self.link.is_refusing(),
            false => self.is_websocket() && !self.uploading && self.link.has_unsent(),
        }
    }

    /// Does one thing. Reads come before flushes, so that what is at hand leaves in one write.
    async fn step(&mut self, parties: &mut Parties<'_, '_, impl Overseer>) -> Result<(), Cut> {
        let Parties {
            request, overseer, ..
        } = parties;
        let is_uploading = !request.app.is_body_whole();
        let reply_room = match self.reply_ended {
            true => 0,
            false => request.app.room(),
        };
        let flush = request.app.flush();
        let upload_room = if self.uploading { self.link.room() } else { 0 };
        let is_stuck = upload_room == 0 && (self.uploading || self.reply_ended);
        // The app may go once it has its reply.
        let left = (upload_room == 0 && !self.reply_ended).then(|| request.app.left());
        tokio::select! {
            biased;
            piece = request.next_piece(upload_room), if upload_room > 0 => {
                self.upload(&piece.map_err(Cut::App)?, parties)
            }
            progress = self.link.advance(reply_room) => match progress? {
                Progress::Sent => Ok(()),
                Progress::Head => {
                    self.status = self.link.head().map(|head| head.status);
                    Ok(())
                }
                Progress::Piece(piece) => {
                    overseer.see(Seen::Reply(&piece));
                    request.app.write_body(&piece).or(Err(APP_LEFT))?;
                    self.end_reply_if_whole(parties.request)
                }
            },
            Some(flushed) = OptionFuture::from(flush) => flushed.or(Err(APP_LEFT)),
            Some(()) = OptionFuture::from(left) => Err(APP_LEFT),
            () = async { Box::pin(sleep(STALL_LIMIT)).await }, if is_stuck => Err(Cut::Stalled),
            () = overseer.alarm(is_uploading) => {
                overseer.review(request).map_err(|problem| Cut::Refused(problem.into()))
            }
        }
    }

    fn upload(
        &mut self,
        piece: &[u8],
        parties: &mut Parties<'_, '_, impl Overseer>,
    ) -> Result<(), Cut> {
        let Parties {
            request, overseer, ..
        } = parties;
        overseer.see(Seen::Request(request.sent_bytes() - piece.len(), piece));
        self.uploading = !request.is_all_sent();
        self.link.write_body(piece, !self.uploading)?;
        self.reply_ended |= self.is_websocket() && !self.uploading;
        Ok(())
    }

    fn end_reply_if_whole(&mut self, request: &mut Request<'_>) -> Result<(), Cut> {
        if self.link.is_reply_whole() {
            self.reply_ended = true;
            request.app.end_body().map_err(Lost::from)?;
        }
        Ok(())
    }
}
