//! What has been received on a connection and not yet used. It holds no memory while it is empty.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::Broken;
use super::body::Body;
use crate::base::shares::{Holder, Seat, Use};
use crate::wire::net::Socket;

pub const MAX_HEAD_BYTES: usize = 64 * 1024;
/// What every connection may have of a head.
const SMALL_HEAD: usize = 4 * 1024;
const SMALL_HEAD_FIELDS: usize = 24;
/// A head's buffer grows by doubling, and a call copies parts of it.
const COPIES_OF_A_HEAD: usize = 3;
/// In pingora's two header maps.
const BYTES_PER_FIELD: usize = 256;

#[derive(Default)]
pub struct Inbox {
    received: BytesMut,
    /// The kernel reports a reset only once, and a read after that looks like a clean end.
    pub was_reset: bool,
    /// It holds a request's head. A reply's has only pingora's limit.
    seat: Option<Seat>,
    head_bytes: usize,
    /// Whether the head's current line has had anything but a carriage return.
    line_has_text: bool,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.received.is_empty()
    }

    /// Makes sure that something is at hand, unless the peer has closed.
    pub fn poll_fill(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
        at_most: usize,
    ) -> Poll<io::Result<bool>> {
        if self.is_empty() {
            self.received = BytesMut::new();
            self.received = ready!(poll_read(socket, cx, at_most))?;
            if self.is_empty() && self.was_reset {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
        }
        Poll::Ready(Ok(!self.is_empty()))
    }

    /// Like [`poll_fill`](Self::poll_fill), past the blank lines that may come between messages.
    pub fn poll_message(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<bool>> {
        while ready!(self.poll_fill(socket, cx, SMALL_HEAD))? {
            let blank = self
                .received
                .iter()
                .take_while(|byte| b"\r\n".contains(byte));
            self.received.advance(blank.count());
            if !self.is_empty() {
                return Poll::Ready(Ok(true));
            }
        }
        Poll::Ready(Ok(false))
    }

    pub fn take(&mut self, body: &mut Body) -> Result<BytesMut, Broken> {
        body.take(&mut self.received)
    }

    /// With a `seat`, a read fails if it starts past the limit, or past what the seat may hold.
    pub fn start_head(&mut self, seat: Option<Seat>) {
        (self.seat, self.head_bytes, self.line_has_text) = (seat, 0, false);
    }

    pub fn holder(&self) -> Option<Holder> {
        self.seat.as_ref().map(Seat::holder)
    }

    pub fn head_bytes(&self) -> usize {
        self.head_bytes
    }

    /// Whether there is room for the head so far, with this many `fields`.
    pub fn hold_head(&self, fields: usize) -> bool {
        let bytes = self.head_bytes.saturating_sub(SMALL_HEAD) * COPIES_OF_A_HEAD
            + fields.saturating_sub(SMALL_HEAD_FIELDS) * BYTES_PER_FIELD;
        bytes == 0 || (self.seat.as_ref()).is_none_or(|seat| seat.hold(Use::Heads, bytes))
    }

    /// Gives the head's next bytes and none beyond its blank line, so pingora never sees a body.
    pub fn poll_head(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.seat.is_some() && self.head_bytes > MAX_HEAD_BYTES {
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        } else if !self.hold_head(0) {
            return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
        }
        match self.head_bytes {
            0 => ready!(self.poll_message(socket, cx))?,
            _ => ready!(self.poll_fill(socket, cx, SMALL_HEAD))?,
        };
        if let (0, Some(seat)) = (self.head_bytes, &self.seat) {
            seat.begin_call();
        }
        let mut head = &self.received[..self.received.len().min(into.remaining())];
        let mut line_start = 0;
        for end in memchr::memchr_iter(b'\n', head) {
            let has_text = std::mem::take(&mut self.line_has_text);
            if !has_text && matches!(&head[line_start..end], b"" | b"\r") {
                head = &head[..=end];
            }
            line_start = end + 1;
            if line_start == head.len() {
                break;
            }
        }
        self.line_has_text |= !matches!(&head[line_start..], b"" | b"\r");
        into.put_slice(head);
        self.head_bytes += head.len();
        match head.len() {
            all if all == self.received.len() => self.received = BytesMut::new(),
            some => self.received.advance(some),
        }
        Poll::Ready(Ok(()))
    }
}

/// Most small reads find nothing, or little, and so are spared the allocation.
fn poll_read(
    socket: &mut Socket,
    cx: &mut Context<'_>,
    at_most: usize,
) -> Poll<io::Result<BytesMut>> {
    if let Some(room) = [const { MaybeUninit::uninit() }; SMALL_HEAD].get_mut(..at_most) {
        let mut buffer = ReadBuf::uninit(room);
        ready!(Pin::new(socket).poll_read(cx, &mut buffer))?;
        return Poll::Ready(Ok(buffer.filled().into()));
    }
    let mut buffer = BytesMut::with_capacity(at_most).limit(at_most);
    ready!(poll_read_buf(Pin::new(socket), cx, &mut buffer))?;
    Poll::Ready(Ok(buffer.into_inner()))
}
