//! The forwarding loop: moves one call's bytes both ways at once, over one link.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::StatusCode;
use tokio::time::sleep;

use super::failure::{Cut, Failure, Lost, MAY_HAVE_RUN};
use super::heads::Heads;
use super::link::Link;
use super::overseer::{Overseer, Seen};
use super::pool::{Pool, Way};
use super::request::Request;
use crate::base::clock;
use crate::base::headers::{REQUEST_ID, content_length};
use crate::base::problem::{Code, Problem};
use crate::base::shares::Seat;
use crate::wire::http1::{Progress, asks_for_websocket};

const APP_LEFT: Cut = Cut::Failed(Failure::AppLeft);
/// An app's close can't arrive behind an upload that nobody reads, so such a call must end.
const STALL_LIMIT: Duration = Duration::from_secs(60);
const FOLLOWED_PIECE: usize = 16 * 1024;

pub struct Relay {
    link: Link,
    uploading: bool,
    /// Of the last head that came.
    status: Option<StatusCode>,
    has_passed_body: bool,
    reply_ended: bool,
    /// What is left of the length that the reply's head gave.
    owed: Option<usize>,
}

impl Relay {
    pub(super) fn new(link: Link) -> Self {
        Self {
            link,
            uploading: true,
            status: None,
            has_passed_body: false,
            reply_ended: false,
            owed: None,
        }
    }

    /// Passes interim heads on.
    pub(super) async fn until_final_head(
        &mut self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
        heads: &Heads,
    ) -> Result<(), Cut> {
        // A cut must not wait for a turn. Nor may frames, which would clog and then end a connection.
        request.app.seat.pace_itself(true);
        self.upload(&[], request, overseer)?;
        loop {
            self.step(request, overseer).await?;
            let (Some(status), Some(head)) = (self.status, self.link.head()) else {
                continue;
            };
            if !status.is_informational() || self.is_websocket() {
                return Ok(());
            }
            self.status = None;
            // Early hints would tell of a page that only a WS rule has let the app ask for.
            if asks_for_websocket(request.head()) {
                continue;
            }
            let bearer = overseer.bearer();
            let written = request.app.write_interim(status, |app, fields| {
                heads.reply(head, app, bearer, |name, value| fields.add(name, value));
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
    pub(super) async fn finish(
        &mut self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
        heads: &Heads,
    ) -> Result<(), Cut> {
        let head = self.link.head().ok_or(Lost::Broken)?;
        overseer.see(Seen::ReplyHead(head))?;
        self.owed = content_length(&head.headers);
        let (bearer, reason) = (overseer.bearer(), head.get_reason_phrase());
        let reason = reason.filter(|text| !bearer.is_echoed_in(text.as_bytes()));
        let written = request.app.write_head(head, reason, |app, fields| {
            heads.reply(head, app, bearer, |name, value| fields.add(name, value));
            if let Some(id) = overseer.request_id() {
                fields.add((&REQUEST_ID).into(), &id);
            }
        });
        written.or(Err(APP_LEFT))?;
        self.uploading |= self.is_websocket();
        self.pass_on(&[], request, overseer).await?;
        while !self.reply_ended || self.owes_upload() {
            request.let_go();
            if !self.uploading || self.is_websocket() {
                self.link.forget_heads();
            }
            self.step(request, overseer).await?;
            // One read can bring thousands of tiny pieces, none of which waits for a socket.
            if !self.reply_ended && !self.is_multiplexed() {
                request.app.seat.breathe().await;
            }
        }
        Ok(())
    }

    /// The driver's turn then bounds its pieces, and all must be taken before the next.
    pub fn is_multiplexed(&self) -> bool {
        matches!(self.link, Link::Http2(_))
    }

    pub fn was_sent_whole(&self) -> bool {
        !self.uploading && !self.link.has_unsent()
    }

    /// Shows the next part of a reply that no app is left for. Whether there may be more.
    pub async fn follow(&mut self, mut see: impl FnMut(Seen<'_>)) -> bool {
        if self.link.is_reply_whole() {
            see(Seen::ReplyEnd);
            return false;
        }
        match (self.link.advance(FOLLOWED_PIECE).await, self.link.head()) {
            (Err(_), _) => return false,
            (Ok(Progress::Piece(piece)), _) => see(Seen::Reply(&piece)),
            (Ok(Progress::Head), Some(head)) if !head.status.is_informational() => {
                see(Seen::ReplyHead(head));
            }
            _ => {}
        }
        true
    }

    /// For when it has finished.
    pub(super) fn release(self, pool: &Pool) {
        if !self.uploading
            && self.status() != StatusCode::MISDIRECTED_REQUEST
            && let Link::Http1(link, opened) = self.link
            && let Some((wire, idle_limit)) = link.into_reusable()
        {
            pool.put(Way::Http1(wire, opened), idle_limit);
        }
    }

    /// An upstream that accepts a call early still gets all of it; one that refuses does not.
    fn owes_upload(&self) -> bool {
        match self.status().is_success() {
            true => (self.uploading || self.link.has_unsent()) && !self.link.is_refusing(),
            false => self.is_websocket() && !self.uploading && self.link.has_unsent(),
        }
    }

    /// Does one thing. Reads come before flushes, so that what is at hand leaves in one write.
    async fn step(
        &mut self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
    ) -> Result<(), Cut> {
        let is_uploading = !request.app.is_body_whole();
        // Out of turn, a long body does not move on.
        let waits = self.has_passed_body && !request.app.seat.has_turn();
        let seat = waits.then(|| request.app.seat.clone());
        let reply_room = match self.reply_ended || (waits && self.status.is_some()) {
            true => 0,
            false => request.app.room(),
        };
        let flush = request.app.flush();
        let upload_room = if self.uploading && !waits {
            self.link.room()
        } else {
            0
        };
        let is_stuck = !waits && upload_room == 0 && (self.uploading || self.reply_ended);
        // The app may go once it has its reply.
        let left = (!waits && upload_room == 0 && !self.reply_ended).then(|| request.app.left());
        tokio::select! {
            biased;
            () = overseer.alarm(is_uploading) => overseer.review(request).map_err(|mut problem| {
                problem.fix = format!("{}. {MAY_HAVE_RUN}", problem.fix);
                problem.into()
            }),
            piece = request.next_piece(upload_room), if upload_room > 0 => {
                self.upload(&piece?, request, overseer)
            }
            progress = self.link.advance(reply_room) => match progress? {
                Progress::Sent => Ok(()),
                Progress::Head => {
                    self.status = self.link.head().map(|head| head.status);
                    Ok(())
                }
                Progress::Piece(piece) => self.pass_on(&piece, request, overseer).await,
            },
            Some(flushed) = OptionFuture::from(flush) => flushed.or(Err(APP_LEFT)),
            Some(()) = OptionFuture::from(left) => Err(APP_LEFT),
            () = poll_fn(|_| match seat.as_ref().is_some_and(Seat::has_turn) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }) => Ok(()),
            () = async { Box::pin(sleep(STALL_LIMIT)).await }, if is_stuck => Err(stalled().into()),
        }
    }

    fn upload(
        &mut self,
        piece: &[u8],
        request: &Request<'_>,
        overseer: &mut impl Overseer,
    ) -> Result<(), Cut> {
        overseer.see(Seen::Request(request.sent - piece.len(), piece))?;
        if request.is_all_sent() {
            overseer.see(Seen::RequestEnd)?;
        }
        self.uploading = !request.is_all_sent();
        self.has_passed_body |= self.uploading && !piece.is_empty();
        self.link.write_body(piece, !self.uploading)?;
        self.reply_ended |= self.is_websocket() && !self.uploading;
        Ok(())
    }

    async fn pass_on(
        &mut self,
        piece: &[u8],
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
    ) -> Result<(), Cut> {
        overseer.see(Seen::Reply(piece))?;
        self.owed = self.owed.map(|owed| owed.saturating_sub(piece.len()));
        self.has_passed_body |= !piece.is_empty();
        let is_whole = self.link.is_reply_whole();
        // Over HTTP/2 the end may be told only after the last byte.
        if is_whole || self.owed == Some(0) {
            overseer.settle().await;
        }
        request.app.write_body(piece).or(Err(APP_LEFT))?;
        if is_whole {
            self.reply_ended = true;
            request.app.end_body().or(Err(Lost::Broken))?;
        }
        Ok(())
    }
}

fn stalled() -> Problem {
    let limit = clock::readable(STALL_LIMIT);
    let cause = format!("The upstream took none of the request's body for {limit}");
    Code::UpstreamTimeout.because(cause, MAY_HAVE_RUN)
}
