//! A connection of any kind, and what can be asked of it without reading or writing.

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::{AsyncRead, AsyncWrite, Interest, Ready};
use tokio::net::{TcpStream, UnixStream};

pub type Socket = Box<dyn Transport>;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send {
    /// Makes the coming close look like a failure to the peer, where the transport can.
    fn reset_on_close(&self) {}

    /// Whether the peer's close has arrived, even behind bytes that are still unread.
    fn peer_has_closed(&self) -> bool {
        false
    }

    /// Waits until a write would be taken whole, as far as the transport can tell.
    fn poll_room(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Transport for TcpStream {
    fn reset_on_close(&self) {
        _ = self.set_zero_linger();
    }

    fn peer_has_closed(&self) -> bool {
        is_read_closed(self.ready(Interest::READABLE))
    }

    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_write_ready(cx))?;
            if self.try_io(Interest::WRITABLE, || check_room(self)).is_ok() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl Transport for UnixStream {
    fn peer_has_closed(&self) -> bool {
        is_read_closed(self.ready(Interest::READABLE))
    }

    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_write_ready(cx))?;
            if self.try_io(Interest::WRITABLE, || check_room(self)).is_ok() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

/// What is left where a socket was closed.
impl Transport for tokio::io::Empty {}

impl Transport for tokio_rustls::client::TlsStream<Socket> {}

fn is_read_closed(readiness: impl Future<Output = io::Result<Ready>>) -> bool {
    readiness
        .now_or_never()
        .is_some_and(|ready| ready.is_ok_and(Ready::is_read_closed))
}

/// Tokio takes a socket for writable until a write has failed, so ask the kernel. Any trouble
/// counts as room, and is left for the next write to find.
fn check_room(socket: &impl AsFd) -> io::Result<()> {
    let mut asked = [PollFd::new(socket, PollFlags::OUT)];
    match poll(&mut asked, Some(&Timespec::default())) {
        Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn room_runs_out_before_a_write_fails_and_comes_back_with_a_read_or_a_close() {
        for closes in [false, true] {
            let (near, mut far) = UnixStream::pair().unwrap();
            let room = || poll_fn(|cx| near.poll_room(cx));
            room().await.unwrap();
            let mut written = 0;
            while tokio::task::unconstrained(room()).now_or_never().is_some() {
                assert_eq!(near.try_write(&[0; 1024]).unwrap(), 1024);
                written += 1024;
            }
            match closes {
                true => drop(far),
                false => _ = far.read_exact(&mut vec![0; written]).await.unwrap(),
            }
            room().await.unwrap();
        }
    }
}
