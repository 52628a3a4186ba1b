//! A socket as pingora's sessions see it: a read gives only a head, and a write only queues.
//!
//! Because a write never waits, one loop can serve both directions without a deadlock, and a head
//! leaves in one system call with the body behind it. The owner keeps the queue short: it reads
//! for a wire only as much as that has [`room`](Outbox::room) for, and calls [`flush`](Wire::flush).

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use futures_util::FutureExt;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::body::Body;
use super::inbox::Inbox;
use super::intake::Intake;
use super::outbox::Outbox;
use super::{BodyError, Broken};
use crate::base::shares::Holder;
use crate::wire::net::Socket;

/// The lock is never contended: only one task holds the clones.
#[derive(Clone, derive_more::Debug)]
#[debug("Wire")]
pub struct Wire(Arc<Mutex<Inner>>);

struct Inner {
    socket: Socket,
    intake: Intake,
    inbox: Inbox,
    outbox: Outbox,
    reset_on_close: bool,
}

impl Wire {
    pub fn new(socket: Socket, intake: Intake) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            socket,
            intake,
            inbox: Inbox::default(),
            outbox: Outbox::new(),
            reset_on_close: false,
        })))
    }

    /// Whether it suits a call of `holder`, which then pays for its receive buffer.
    pub fn lend_to(&self, holder: Holder) -> bool {
        self.0.lock().intake.lend_to(holder)
    }

    /// Gives back what was leased.
    pub fn end_call(&self) {
        let inner = &mut *self.0.lock();
        inner.intake.end_call(&inner.socket);
        inner.outbox.pass_to(Holder::UNKNOWN);
    }

    pub(super) fn for_session(&self) -> Stream {
        Box::new(self.clone())
    }

    pub(super) fn inbox(&self) -> MappedMutexGuard<'_, Inbox> {
        MutexGuard::map(self.0.lock(), |inner| &mut inner.inbox)
    }

    pub(super) fn outbox(&self) -> MappedMutexGuard<'_, Outbox> {
        MutexGuard::map(self.0.lock(), |inner| &mut inner.outbox)
    }

    /// The next piece of `body`, which is empty for mere framing. Safe to cancel.
    pub(super) async fn read_body(
        &self,
        body: &mut Body,
        at_most: usize,
    ) -> Result<BytesMut, BodyError> {
        poll_fn(|cx| {
            let inner = &mut *self.0.lock();
            let (socket, inbox) = (&mut inner.socket, &mut inner.inbox);
            Poll::Ready(match ready!(inbox.poll_fill(socket, cx, at_most)) {
                Ok(true) => (inbox.take(body).or(Err(BodyError::Malformed)))
                    .inspect(|piece| inner.intake.note(piece.len(), socket, || inbox.holder())),
                Ok(false) if *body == Body::UntilClose => {
                    *body = Body::ENDED;
                    Ok(BytesMut::new())
                }
                Ok(false) | Err(_) => Err(BodyError::Left),
            })
        })
        .await
    }

    /// Whether another message has begun to arrive, as opposed to the peer's close.
    pub(super) async fn next_message(&self) -> bool {
        poll_fn(|cx| {
            let Inner { socket, inbox, .. } = &mut *self.0.lock();
            inbox
                .poll_message(socket, cx)
                .map(|begun| begun.unwrap_or(false))
        })
        .await
    }

    /// Sends what is queued. Safe to cancel.
    pub(super) async fn flush(&self) -> Result<(), Broken> {
        poll_fn(|cx| {
            let inner = &mut *self.0.lock();
            let is_pipelined = !inner.inbox.is_empty();
            let flushed = ready!(inner.outbox.poll_flush(&mut inner.socket, cx, is_pipelined));
            Poll::Ready(flushed.map_err(|error| inner.note(&error)))
        })
        .await
    }

    /// Whether the peer has neither closed nor spoken, as far as is known without waiting.
    pub fn is_quiet(&self) -> bool {
        let begun = tokio::task::unconstrained(self.next_message());
        begun.now_or_never().is_none()
    }

    /// Lets more of a body arrive, and with it any close that is behind it.
    pub(super) fn widen(&self) {
        let inner = &mut *self.0.lock();
        inner.intake.widen(&inner.socket, inner.inbox.holder());
    }

    pub(super) fn peer_has_closed(&self) -> bool {
        self.0.lock().socket.peer_has_closed()
    }

    /// For a body that ends by closing, where only a reset shows that it was cut.
    pub(super) fn set_reset_on_close(&self, reset: bool) {
        self.0.lock().reset_on_close = reset;
    }

    /// Resets the connection now, though the wire lives on.
    pub(super) fn close(&self) {
        let closed = std::mem::replace(&mut self.0.lock().socket, Box::new(tokio::io::empty()));
        closed.reset_on_close();
    }

    /// Tells the peer that nothing more comes, unless a reset is to tell it.
    pub(super) async fn close_write(&self) -> Result<(), Broken> {
        self.flush().await?;
        poll_fn(|cx| match &mut *self.0.lock() {
            inner if inner.reset_on_close => Poll::Ready(Err(Broken)),
            inner => Pin::new(&mut inner.socket)
                .poll_shutdown(cx)
                .map_err(|_| Broken),
        })
        .await
    }
}

/// Does a write of pingora's, which never has to wait on a wire.
pub(super) fn queued<T>(write: impl Future<Output = pingora::Result<T>>) -> Result<T, Broken> {
    write.now_or_never().and_then(Result::ok).ok_or(Broken)
}

impl Inner {
    fn note(&mut self, error: &io::Error) -> Broken {
        self.inbox.was_reset |= error.kind() == io::ErrorKind::ConnectionReset;
        Broken
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if self.reset_on_close {
            self.socket.reset_on_close();
        } else if self.outbox.may_linger() {
            self.socket.drop_unsent();
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Inner { socket, inbox, .. } = &mut *self.0.lock();
        inbox.poll_head(socket, cx, buf)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let inner = &mut *self.0.lock();
        if let Err(error) = inner.outbox.write(&mut inner.socket, cx, buf) {
            inner.note(&error);
        }
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use http::header::ACCEPT;
    use pingora::http::{RequestHeader, ResponseHeader};
    use pingora::protocols::http::v1::{client, server};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream, UnixStream};

    use super::*;
    use crate::wire::http1::fields::Fields;

    #[tokio::test]
    async fn a_reset_that_a_write_met_is_no_clean_end_for_a_read() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (peer, _) = listener.accept().await.unwrap();
        peer.set_zero_linger().unwrap();
        drop(peer);
        socket.readable().await.unwrap();

        let mut wire = Wire::new(Box::new(socket), Intake::fixed());
        wire.write_all(b"x").await.unwrap();
        assert!(Wire::flush(&wire).await.is_err());
        let error = wire.read(&mut [0]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    }

    /// What the pin on pingora's version is for.
    #[tokio::test]
    async fn pingora_writes_a_head_whole_and_at_once_so_fields_land_inside_it() {
        let (socket, mut peer) = UnixStream::pair().unwrap();
        let wire = Wire::new(Box::new(socket), Intake::fixed());
        let add = |fields: &mut Fields<'_>| fields.add((&ACCEPT).into(), &7.into());

        let mut client = client::HttpSession::new(wire.for_session());
        let mut request = RequestHeader::build("POST", b"/a", None).unwrap();
        request.insert_header("Content-Length", "2").unwrap();
        let start = wire.outbox().start_head();
        queued(client.write_request_header(request.into())).unwrap();
        wire.outbox().end_head(start, add).unwrap();
        queued(client.write_body(b"{}")).unwrap();

        let mut server = server::HttpSession::new(wire.for_session());
        let mut reply = |status| {
            let head = ResponseHeader::build(status, None).unwrap();
            let start = wire.outbox().start_head();
            queued(server.write_response_header(head.into()))?;
            wire.outbox().end_head(start, add)
        };
        assert_eq!(reply(103), Ok(()));
        wire.close_write().await.unwrap();
        let mut sent = String::new();
        peer.read_to_string(&mut sent).await.unwrap();
        assert_eq!(
            sent,
            "POST /a HTTP/1.1\r\naccept: 7\r\nContent-Length: 2\r\n\r\n{}\
             HTTP/1.1 103 Early Hints\r\naccept: 7\r\n\r\n"
        );

        assert_eq!(reply(200), Ok(()));
        // Pingora writes nothing for a second final head, so there is no place for fields.
        assert_eq!(reply(200), Err(Broken));
    }
}
