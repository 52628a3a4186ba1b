//! A socket as pingora's sessions see it: reads pass through, and writes queue.
//!
//! Because a write never waits, one loop can serve both directions without a deadlock, and a head
//! leaves in one system call with the body behind it. The owner keeps the queue short: it reads
//! for a wire only while that [`has_room`](Wire::has_room), and calls [`flush`](Wire::flush).

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use async_trait::async_trait;
use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::net::Socket;

const QUEUE_BYTES: usize = 32 * 1024;
/// What a connection may keep of its queue's memory between calls.
const KEPT_BYTES: usize = 4 * 1024;

/// The lock is never contended: only one task holds the clones.
#[derive(Clone)]
pub struct Wire(Arc<Mutex<Inner>>);

struct Inner {
    socket: Socket,
    queue: Vec<u8>,
    sent: usize,
    /// Lines for the head that is written next.
    fields: Vec<u8>,
    needs_flush: bool,
    write_failed: bool,
    /// The kernel reports a reset only once, and a read after that looks like a clean end.
    was_reset: bool,
    received: usize,
    read_limit: usize,
    reset_on_close: bool,
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            socket,
            queue: Vec::new(),
            sent: 0,
            fields: Vec::new(),
            needs_flush: false,
            write_failed: false,
            was_reset: false,
            received: 0,
            read_limit: usize::MAX,
            reset_on_close: false,
        })))
    }

    pub fn for_session(&self) -> Stream {
        Box::new(self.clone())
    }

    /// The header lines that `add` appends go behind the start line of the next head written.
    pub fn with_fields<T>(&self, add: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        add(&mut self.0.lock().fields)
    }

    pub fn has_room(&self) -> bool {
        let inner = self.0.lock();
        !inner.write_failed && inner.queue.len() < QUEUE_BYTES
    }

    pub fn needs_flush(&self) -> bool {
        self.0.lock().needs_flush
    }

    pub fn write_failed(&self) -> bool {
        self.0.lock().write_failed
    }

    /// Sends what is queued. Safe to cancel. After a failure, later writes are thrown away.
    pub async fn flush(&self) -> io::Result<()> {
        poll_fn(|cx| {
            let mut inner = self.0.lock();
            let flushed = ready!(inner.poll_send(cx));
            inner.queue.clear();
            (inner.sent, inner.needs_flush) = (0, false);
            Poll::Ready(flushed.inspect_err(|error| inner.fail_writes(error)))
        })
        .await
    }

    pub fn release_memory(&self) {
        let mut inner = self.0.lock();
        inner.queue.shrink_to(KEPT_BYTES);
        inner.fields.shrink_to(KEPT_BYTES);
    }

    /// Counts bytes read from here on, and fails any read that starts past `limit`.
    pub fn limit_reads(&self, limit: usize) {
        let mut inner = self.0.lock();
        (inner.received, inner.read_limit) = (0, limit);
    }

    pub fn received(&self) -> usize {
        self.0.lock().received
    }

    /// Whether the peer has neither closed nor spoken, as far as is known without waiting.
    pub fn is_quiet(&self) -> bool {
        let (mut inner, mut byte) = (self.0.lock(), [0]);
        tokio::task::unconstrained(inner.socket.read(&mut byte))
            .now_or_never()
            .is_none()
    }

    pub fn peer_has_closed(&self) -> bool {
        self.0.lock().socket.peer_has_closed()
    }

    /// For a body that ends by closing, where only a reset shows that it was cut.
    pub fn set_reset_on_close(&self, reset: bool) {
        self.0.lock().reset_on_close = reset;
    }

    /// Tells the peer that nothing more comes, unless a reset is to tell it.
    pub async fn close_write(&self) -> io::Result<()> {
        self.flush().await?;
        poll_fn(|cx| match &mut *self.0.lock() {
            inner if inner.reset_on_close => {
                Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
            }
            inner => Pin::new(&mut inner.socket).poll_shutdown(cx),
        })
        .await
    }
}

impl Inner {
    fn fail_writes(&mut self, error: &io::Error) {
        self.write_failed = true;
        self.was_reset |= error.kind() == io::ErrorKind::ConnectionReset;
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.queue.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.queue[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        Pin::new(&mut self.socket).poll_flush(cx)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if self.reset_on_close {
            self.socket.reset_on_close();
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        if inner.received > inner.read_limit {
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        }
        let before = buf.filled().len();
        ready!(Pin::new(&mut inner.socket).poll_read(cx, buf))?;
        let count = buf.filled().len() - before;
        if count == 0 && inner.was_reset {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        inner.received = inner.received.saturating_add(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if inner.write_failed {
            return Poll::Ready(Ok(buf.len()));
        }
        inner.needs_flush = true;
        if !inner.fields.is_empty() {
            let Inner { queue, fields, .. } = &mut *inner;
            let (start_line, rest) =
                buf.split_at(memchr::memchr(b'\n', buf).map_or(0, |at| at + 1));
            for part in [start_line, fields, rest] {
                queue.extend_from_slice(part);
            }
            fields.clear();
            return Poll::Ready(Ok(buf.len()));
        }
        // A large piece gains nothing from the queue, so spare it the copy.
        if buf.len() >= QUEUE_BYTES && inner.queue.is_empty() {
            match Pin::new(&mut inner.socket).poll_write(cx, buf) {
                Poll::Ready(Ok(count @ 1..)) => return Poll::Ready(Ok(count)),
                // The piece is queued all the same, so that `flush` fails too and tells the owner.
                Poll::Ready(Err(error)) => inner.fail_writes(&error),
                _ => {}
            }
        }
        inner.queue.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

// The rest is what pingora asks of every stream, and the proxy has no use for.

impl fmt::Debug for Wire {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Wire")
    }
}

#[async_trait]
impl Shutdown for Wire {
    async fn shutdown(&mut self) {}
}

impl UniqueID for Wire {
    fn id(&self) -> UniqueIDType {
        0
    }
}

impl GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Ssl for Wire {}
impl Peek for Wire {}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[tokio::test]
    async fn a_reset_that_a_write_met_is_no_clean_end_for_a_read() {
        for piece in [1, QUEUE_BYTES] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let socket = TcpStream::connect(listener.local_addr().unwrap())
                .await
                .unwrap();
            let (peer, _) = listener.accept().await.unwrap();
            peer.set_zero_linger().unwrap();
            drop(peer);
            socket.readable().await.unwrap();

            let mut wire = Wire::new(Box::new(socket));
            wire.write_all(&vec![0; piece]).await.unwrap();
            assert!(Wire::flush(&wire).await.is_err());
            let error = wire.read(&mut [0]).await.unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
    }
}
