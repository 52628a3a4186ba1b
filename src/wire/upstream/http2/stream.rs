//! One call over HTTP/2.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream, SendStream};
use http::{Method, Request, StatusCode};

use super::connection::Seat;
use crate::base::headers::content_length;
use crate::wire::http1::{Progress, ResponseHeader};
use crate::wire::upstream::failure::Lost;

/// A call has at most two of these waiting in `h2`.
pub const UPLOAD_PIECE: usize = 8 * 1024;
const BACKLOG_PIECE: usize = 8 * 1024;
const DOWNLOAD: usize = 1024 * 1024;

pub struct Stream {
    /// `None` once the request has ended, or the server will take no more of it.
    upload: Option<SendStream<Bytes>>,
    room: usize,
    is_refused: bool,
    is_for_head_only: bool,
    reply: Reply,
    head: Option<Box<ResponseHeader>>,
    /// What the app has no room for yet. Left in `h2`, each small frame would pin a large buffer.
    backlog: VecDeque<BytesMut>,
    received: usize,
    is_download: bool,
    /// Counted from 1 on each connection.
    number: u64,
    seat: Seat,
}

enum Reply {
    Awaited(ResponseFuture),
    /// With how it ended, once it has.
    Coming(RecvStream, Option<Result<(), Lost>>),
}

impl Stream {
    pub fn start(seat: Seat, head: Request<()>, has_body: bool) -> Result<Self, Lost> {
        let is_for_head_only = head.method() == Method::HEAD;
        let mut state = seat.0.state.lock();
        // A sender remembers its last stream, and would keep that from being cancelled.
        let sent = (state.sender.clone()).map(|mut sender| sender.send_request(head, !has_body));
        if state.heard == state.started {
            seat.0.opening.notify_one();
        }
        state.started += 1;
        let number = state.started;
        drop(state);
        match sent {
            Some(Ok((response, upload))) => Ok(Self {
                upload: has_body.then_some(upload),
                room: 2 * UPLOAD_PIECE,
                is_refused: false,
                is_for_head_only,
                reply: Reply::Awaited(response),
                head: None,
                backlog: VecDeque::new(),
                received: 0,
                is_download: false,
                number,
                seat,
            }),
            _ => Err(unprocessed(&seat, number)),
        }
    }

    pub fn room(&self) -> usize {
        if self.is_refused { 0 } else { self.room }
    }

    pub fn write_body(&mut self, piece: &[u8], is_last: bool) {
        let Some(upload) = self
            .upload
            .as_mut()
            .filter(|_| is_last || !piece.is_empty())
        else {
            return;
        };
        self.room = self.room.saturating_sub(piece.len());
        // The reply says why, if there is one.
        self.is_refused = (upload.send_data(Bytes::copy_from_slice(piece), is_last)).is_err();
        if is_last || self.is_refused {
            self.upload = None;
        } else if self.room == 0 {
            upload.reserve_capacity(UPLOAD_PIECE);
        }
    }

    pub fn is_refusing(&self) -> bool {
        self.is_refused
    }

    /// Gives a piece of the reply only if the app has `room`. Safe to cancel.
    pub async fn advance(&mut self, room: usize) -> Result<Progress, Lost> {
        let (connection, number) = (self.seat.0.clone(), self.number);
        let is_awaited = matches!(self.reply, Reply::Awaited(_));
        let progress = poll_fn(|cx| match self.poll_reply(cx, room) {
            Poll::Pending => self.poll_room(cx).map(|()| Ok(Progress::Sent)),
            progress => progress,
        });
        tokio::select! {
            biased;
            progress = progress => progress,
            () = connection.never_hears(number), if is_awaited => Err(Lost::Silent),
        }
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(upload) = &mut self.upload else {
            return Poll::Pending;
        };
        if upload.poll_reset(cx).is_ready() {
            (self.upload, self.is_refused) = (None, true);
            return Poll::Ready(());
        } else if self.room > 0 {
            return Poll::Pending;
        }
        // `poll_reset` has asked to be woken for capacity too.
        self.room = upload.capacity();
        if self.room > 0 {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    fn poll_reply(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<Result<Progress, Lost>> {
        let (body, end) = match &mut self.reply {
            Reply::Awaited(_) if room == 0 => return Poll::Pending,
            Reply::Awaited(_) => return self.poll_head(cx).map_ok(|()| Progress::Head),
            Reply::Coming(body, end) => (body, end),
        };
        let (had_ended, mut piece, mut stored) = (end.is_some(), None, 0);
        while end.is_none() {
            match body.poll_data(cx) {
                Poll::Pending => break,
                Poll::Ready(None) => *end = Some(Ok(())),
                Poll::Ready(Some(Err(_))) => *end = Some(Err(Lost::Broken)),
                Poll::Ready(Some(Ok(data))) if room > 0 && self.backlog.is_empty() => {
                    piece = Some(data);
                    break;
                }
                Poll::Ready(Some(Ok(data))) => {
                    stored += data.len();
                    store(&mut self.backlog, &data);
                }
            }
        }
        let taken = (room > 0).then(|| self.backlog.pop_front()).flatten();
        self.seat
            .hold(stored, taken.as_ref().map_or(0, BytesMut::len));
        if let Some(piece) = piece.or(taken.map(BytesMut::freeze)) {
            _ = body.flow_control().release_capacity(piece.len());
            self.received = self.received.saturating_add(piece.len());
            self.expect_at_least(self.received);
            return Poll::Ready(Ok(Progress::Piece(piece)));
        }
        match end {
            _ if !self.backlog.is_empty() => Poll::Pending,
            Some(Err(lost)) => Poll::Ready(Err(*lost)),
            Some(Ok(())) if !had_ended => Poll::Ready(Ok(Progress::Piece(Bytes::new()))),
            _ => Poll::Pending,
        }
    }

    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Lost>> {
        let Reply::Awaited(response) = &mut self.reply else {
            return Poll::Pending;
        };
        let head = match ready!(response.poll_informational(cx)) {
            Some(interim) => interim.map(|interim| interim.into_parts().0),
            None => ready!(Pin::new(response).poll(cx)).map(|response| {
                let (head, body) = response.into_parts();
                let is_whole = self.is_for_head_only || matches!(head.status.as_u16(), 204 | 304);
                self.reply = Reply::Coming(body, is_whole.then_some(Ok(())));
                match head.status {
                    StatusCode::MISDIRECTED_REQUEST => self.seat.0.retire(),
                    _ => self.seat.0.share(),
                }
                head
            }),
        };
        match head.map_err(|error| self.judge(&error))? {
            head if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                Poll::Ready(Err(Lost::Malformed))
            }
            head => {
                self.expect_at_least(content_length(&head.headers).unwrap_or(0));
                self.head = Some(Box::new(head.into()));
                Poll::Ready(Ok(()))
            }
        }
    }

    fn expect_at_least(&mut self, reply_bytes: usize) {
        if reply_bytes >= DOWNLOAD && !std::mem::replace(&mut self.is_download, true) {
            self.seat.0.state.lock().windows.downloads += 1;
        }
    }

    /// `h2` gives a stream the server's GOAWAY only if it is past the last one processed.
    fn judge(&self, error: &h2::Error) -> Lost {
        let reason = error.reason().filter(|_| error.is_remote());
        if reason == Some(Reason::HTTP_1_1_REQUIRED) {
            self.seat.0.retire();
            return Lost::NeedsHttp1;
        }
        let was_turned_away =
            reason.is_some_and(|reason| error.is_go_away() || reason == Reason::REFUSED_STREAM);
        let state = self.seat.0.state.lock();
        let never_left = state.sender.is_none() && self.number > state.written;
        drop(state);
        match was_turned_away || never_left {
            true => unprocessed(&self.seat, self.number),
            false if error.is_library() => Lost::Malformed,
            false => Lost::Broken,
        }
    }

    pub fn head(&self) -> Option<&ResponseHeader> {
        self.head.as_deref()
    }

    pub fn forget_heads(&mut self) {
        self.head = None;
    }

    pub fn is_reply_whole(&self) -> bool {
        self.backlog.is_empty()
            && matches!(&self.reply, Reply::Coming(body, end) if *end == Some(Ok(())) || body.is_end_stream())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.seat.0.state.lock().windows.downloads -= usize::from(self.is_download);
        (self.seat).hold(0, self.backlog.iter().map(BytesMut::len).sum());
    }
}

impl Seat {
    fn hold(&self, more: usize, less: usize) {
        if more != less {
            let mut state = self.0.state.lock();
            state.windows.held = state.windows.held + more - less;
            state.driver.wake_by_ref();
        }
    }
}

fn unprocessed(seat: &Seat, number: u64) -> Lost {
    seat.0.retire();
    Lost::Unprocessed {
        was_first: number == 1,
    }
}

fn store(backlog: &mut VecDeque<BytesMut>, data: &[u8]) {
    match backlog.back_mut() {
        Some(last) if last.len() + data.len() <= BACKLOG_PIECE => last.extend_from_slice(data),
        _ => backlog.push_back(data.into()),
    }
}
