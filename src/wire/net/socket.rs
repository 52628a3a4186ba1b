//! A connection of any kind, and what can be asked of it without reading or writing.

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, Ready};
use tokio::net::{TcpStream, UnixStream};

use crate::base::platform::{BUFFER_FACTOR, limit_unsent};

/// What the kernel may receive ahead on a connection that has no lease for more.
pub const SMALL_BUFFER: usize = 32 * 1024;
/// And what it may keep unsent.
pub const LITTLE_UNSENT: u32 = 4 * 1024;

pub type Socket = Box<dyn Transport>;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send {
    /// The one at the bottom, beneath any TLS or tunnel.
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }

    /// Makes the coming close look like a failure to the peer, where the transport can.
    fn reset_on_close(&self) {
        _ = self.tcp().map(TcpStream::set_zero_linger);
    }

    /// For when it is closed: the kernel would keep unsent bytes for minutes, counted by nobody.
    fn drop_unsent(&self) {
        if let Some(tcp) = self.tcp() {
            limit_unsent(tcp.into(), LITTLE_UNSENT);
            _ = check_room(tcp).inspect_err(|_| self.reset_on_close());
        }
    }

    /// Whether the peer's close has arrived, even behind bytes that are still unread.
    fn peer_has_closed(&self) -> bool {
        (self.tcp()).is_some_and(|tcp| is_read_closed(tcp.ready(Interest::READABLE)))
    }

    /// Waits until the kernel has little left to send, as far as the transport can tell.
    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(tcp) = self.tcp() {
            ready!(tcp.poll_write_ready(cx))?;
            if tcp.try_io(Interest::WRITABLE, || check_room(tcp)).is_ok() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl Transport for TcpStream {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(self)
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

impl Transport for tokio_rustls::client::TlsStream<Socket> {
    fn tcp(&self) -> Option<&TcpStream> {
        self.get_ref().0.tcp()
    }
}

/// The kernel then no longer tunes it.
pub fn set_receive_buffer(socket: &impl AsFd, bytes: usize) {
    _ = SockRef::from(socket).set_recv_buffer_size(bytes / BUFFER_FACTOR);
}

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
