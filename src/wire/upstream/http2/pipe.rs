//! A socket as `h2` sees it. In each of the driver's turns it is read a little, and written once.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

use crate::wire::net::Socket;

/// A turn ends after this much, so that the calls take their frames before more are read.
const TURN_BYTES: usize = 48 * 1024;
/// `h2` ends a connection whose unread small frames pass a budget, at 256 bytes each. This has
/// room for a turn of the smallest frames, and for the read that passes its end.
pub const TINY_FRAME_BUDGET: usize = 2 * TURN_BYTES / 10 * 256;
/// One TLS record.
const BATCH_BYTES: usize = 16 * 1024;

pub type Protocol = h2::client::Connection<Pipe>;

/// The lock is never contended: only the driver holds the clones.
#[derive(Clone)]
pub struct Pipe(Arc<Mutex<Inner>>);

struct Inner {
    socket: BufWriter<Socket>,
    may_read: bool,
    received: usize,
    /// Writes are then thrown away. Only reading on shows which calls the server has processed.
    has_failed: bool,
}

impl Pipe {
    pub fn new(socket: Socket) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            socket: BufWriter::with_capacity(BATCH_BYTES, socket),
            may_read: false,
            received: 0,
            has_failed: false,
        })))
    }

    pub fn start_turn(&self, may_read: bool) {
        let mut inner = self.0.lock();
        (inner.may_read, inner.received) = (may_read, 0);
    }

    /// Sends what was written, and says how much was read.
    pub fn end_turn(&self, cx: &mut Context<'_>) -> usize {
        let inner = &mut *self.0.lock();
        if !inner.has_failed
            && let Poll::Ready(flushed) = Pin::new(&mut inner.socket).poll_flush(cx)
        {
            inner.has_failed = flushed.is_err();
        }
        inner.received
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.socket.get_ref().drop_unsent();
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.lock();
        if !inner.may_read || inner.received >= TURN_BYTES {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = into.filled().len();
        ready!(Pin::new(&mut inner.socket).poll_read(cx, into))?;
        inner.received += into.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let inner = &mut *self.0.lock();
        if !inner.has_failed
            && let Ok(count) = ready!(Pin::new(&mut inner.socket).poll_write(cx, bytes))
        {
            return Poll::Ready(Ok(count));
        }
        inner.has_failed = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_shutdown(cx)
    }
}
