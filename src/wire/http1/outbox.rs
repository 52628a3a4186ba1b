//! What waits to be sent on a connection. Its size is fixed, unless the budget has room for more.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use super::Broken;
use super::fields::Fields;
use crate::base::platform::limit_unsent;
use crate::base::shares::{Holder, Lease, Use};
use crate::wire::net::{LITTLE_UNSENT, Socket};

/// Enough for a head and a small body. It is kept between calls.
const SMALL_QUEUE: usize = 2 * 1024;
/// A piece of this size shows that more is coming.
const BULK: usize = 3 * 1024;
/// While the budget has room, a transfer moves this much in each system call.
const LARGE_QUEUE: usize = 64 * 1024;
/// The kernel keeps to its limit on unsent bytes only between packets, which may have 64 KiB. So
/// after this much, a transfer waits until they have left.
const UNCHECKED: usize = 16 * 1024;
/// A transfer whose reader has taken this much may have as much unsent, under a lease.
const MUCH_UNSENT: usize = 1024 * 1024;

pub struct Outbox {
    queue: Vec<u8>,
    sent: usize,
    /// Since the last flush, with what went past the queue.
    written: usize,
    lease: Lease,
    unsent: Option<Lease>,
    /// Since the kernel was last seen to have little left to send.
    unchecked: usize,
    /// In this call.
    total: usize,
    /// The next flush waits for the kernel, so that a close behind it loses nothing.
    is_ending: bool,
    /// A head must stay in the queue until its fields are in.
    is_in_head: bool,
    pub has_failed: bool,
}

impl Outbox {
    pub fn new() -> Self {
        Self {
            queue: Vec::new(),
            sent: 0,
            written: 0,
            lease: Lease::empty(Use::Transfers, Holder::UNKNOWN),
            unsent: None,
            unchecked: 0,
            total: 0,
            is_ending: false,
            is_in_head: false,
            has_failed: false,
        }
    }

    pub fn needs_flush(&self) -> bool {
        self.written > 0 || self.is_ending
    }

    /// How much more may be written before a flush. Every connection may have one `piece`.
    pub fn room(&self, piece: usize) -> usize {
        match self.lease.is_empty() {
            _ if self.has_failed => 0,
            true if self.written < SMALL_QUEUE => piece,
            false if self.written < LARGE_QUEUE / 2 => LARGE_QUEUE - self.written,
            _ => 0,
        }
    }

    /// Where in the queue it will start.
    pub fn start_head(&mut self) -> usize {
        self.is_in_head = true;
        self.queue.len()
    }

    /// Adds the other fields to what pingora has written from `start` on. Anything but one whole
    /// head from it is an error, not a guess.
    pub fn end_head(&mut self, start: usize, add: impl FnOnce(&mut Fields)) -> Result<(), Broken> {
        let (head, end) = (
            self.queue.get(start..).unwrap_or_default(),
            self.queue.len(),
        );
        let start_line = memchr::memchr(b'\n', head).filter(|_| head.ends_with(b"\r\n\r\n"));
        let behind_start_line = start + start_line.ok_or(Broken)? + 1;
        add(&mut Fields(&mut self.queue));
        let added = self.queue.len() - end;
        self.queue[behind_start_line..].rotate_right(added);
        self.is_in_head = false;
        self.written += added;
        self.unchecked += added;
        Ok(())
    }

    /// After an error the bytes are queued all the same, so that the flush fails too.
    pub fn write(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
        mut bytes: &[u8],
    ) -> io::Result<()> {
        if self.has_failed {
            return Ok(());
        }
        self.written += bytes.len();
        self.unchecked += bytes.len();
        self.total += bytes.len();
        if bytes.len() >= BULK {
            // Twice the queue, since TLS or the kernel may hold all of it again.
            self.lease.resize(2 * LARGE_QUEUE);
        }
        let mut outcome = Ok(());
        // A large piece gains nothing from the queue, so spare it the copy.
        if bytes.len() >= LARGE_QUEUE / 2 && self.queue.is_empty() && !self.is_in_head {
            match Pin::new(socket).poll_write(cx, bytes) {
                Poll::Ready(Ok(count)) => bytes = &bytes[count..],
                Poll::Ready(Err(error)) => outcome = Err(error),
                Poll::Pending => {}
            }
        }
        if self.queue.len() + bytes.len() > self.queue.capacity() {
            // Doubling would take more than was leased. The few bytes are for a chunk's framing.
            self.queue
                .reserve_exact((bytes.len() + 32).max(SMALL_QUEUE));
        }
        self.queue.extend_from_slice(bytes);
        outcome
    }

    /// After a failure, later writes are thrown away.
    pub fn poll_flush(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
        is_pipelined: bool,
    ) -> Poll<io::Result<()>> {
        let mut flushed = ready!(self.poll_send(socket, cx));
        let is_due = self.unchecked >= UNCHECKED && (is_pipelined || self.total >= UNCHECKED);
        if flushed.is_ok() && (is_due || self.is_ending) {
            flushed = ready!(self.poll_kernel(socket, cx));
        }
        self.is_ending = false;
        self.has_failed |= flushed.is_err();
        if std::mem::take(&mut self.written) < BULK {
            self.lease.release();
        }
        self.empty_queue();
        Poll::Ready(flushed)
    }

    fn poll_send(&mut self, socket: &mut Socket, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.queue.len() {
            match ready!(Pin::new(&mut *socket).poll_write(cx, &self.queue[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        // TLS may be holding it all, and so need not be kept waiting beside a copy.
        self.empty_queue();
        Pin::new(socket).poll_flush(cx)
    }

    /// Waits until the kernel has no more unsent than it may. At a message's end that is little.
    fn poll_kernel(&mut self, socket: &Socket, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let limit = |bytes| socket.tcp().map(|tcp| limit_unsent(tcp.into(), bytes));
        if self.is_ending && self.unsent.is_some() {
            limit(LITTLE_UNSENT);
        }
        ready!(socket.poll_room(cx))?;
        self.unchecked = 0;
        if self.is_ending {
            self.unsent = None;
        } else if self.unsent.is_none() && self.total >= MUCH_UNSENT {
            self.unsent = Lease::take(Use::Sockets, self.lease.holder(), MUCH_UNSENT);
            self.unsent.as_ref().and_then(|_| limit(MUCH_UNSENT as u32));
        }
        Poll::Ready(Ok(()))
    }

    /// Whether the kernel may have more than a little left to send.
    pub fn may_linger(&self) -> bool {
        self.unchecked >= BULK || self.unsent.is_some()
    }

    /// All of a message is queued. A small one is spared the wait, unless it `is_last`.
    pub fn end_message(&mut self, is_last: bool) {
        self.is_ending |= self.may_linger() && (is_last || self.total >= UNCHECKED);
    }

    fn empty_queue(&mut self) {
        if self.queue.capacity() > SMALL_QUEUE {
            self.queue = Vec::new();
        }
        self.queue.clear();
        self.sent = 0;
    }

    /// Ends any transfer. The next is counted against `holder`.
    pub fn pass_to(&mut self, holder: Holder) {
        self.lease = Lease::empty(Use::Transfers, holder);
        self.total = 0;
    }
}
