//! A listening socket: one address, both loopbacks, or a unix socket.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::{Context, Poll, ready};

use tokio::net::{TcpListener, TcpSocket, UnixListener};

use crate::base::platform;
use crate::config::Listen;
use crate::wire::net::{LITTLE_UNSENT, SMALL_BUFFER, Socket, set_receive_buffer};

const BACKLOG: u32 = 4096;

/// The peer's address is `None` on a unix socket.
pub type Accepted = (Socket, Option<IpAddr>);

pub enum Listener {
    Tcp(Vec<TcpListener>),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub fn bind(listen: &Listen) -> io::Result<Self> {
        match listen {
            Listen::Localhost(port) => bind_loopbacks(*port).map(Self::Tcp),
            Listen::Ip(address) => {
                let listener = bind_tcp(*address).or_else(|error| match address.ip() {
                    // `[::]` means every address, also on a machine with no IPv6.
                    IpAddr::V6(Ipv6Addr::UNSPECIFIED) if error.kind() != ErrorKind::AddrInUse => {
                        bind_tcp((Ipv4Addr::UNSPECIFIED, address.port()).into())
                    }
                    _ => Err(error),
                });
                Ok(Self::Tcp(vec![listener?]))
            }
            Listen::Unix(path) => Ok(Self::Unix(bind_unix(path)?, path.clone())),
        }
    }

    /// With the real port in place of 0.
    pub fn address(&self) -> io::Result<Listen> {
        match self {
            Self::Tcp(listeners) => listeners[0].local_addr().map(Listen::Ip),
            Self::Unix(_, path) => Ok(Listen::Unix(path.clone())),
        }
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        poll_fn(|cx| self.poll_accept(cx)).await
    }

    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Accepted>> {
        match self {
            Self::Tcp(listeners) => {
                let mut polls = listeners.iter().map(|listener| listener.poll_accept(cx));
                let (stream, peer) = ready!(polls.find(Poll::is_ready).unwrap_or(Poll::Pending))?;
                // This fails only for a peer that is already gone, which the first read finds.
                _ = stream.set_nodelay(true);
                Poll::Ready(Ok((Box::new(stream), Some(peer.ip()))))
            }
            Self::Unix(listener, _) => {
                let (stream, _) = ready!(listener.poll_accept(cx))?;
                Poll::Ready(Ok((Box::new(stream), None)))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            _ = std::fs::remove_file(path);
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    // Each connection inherits these two.
    set_receive_buffer(&socket, SMALL_BUFFER);
    platform::limit_unsent((&socket).into(), LITTLE_UNSENT);
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn bind_loopbacks(port: u16) -> io::Result<Vec<TcpListener>> {
    let v4 = bind_tcp((Ipv4Addr::LOCALHOST, port).into())?;
    match bind_tcp((Ipv6Addr::LOCALHOST, v4.local_addr()?.port()).into()) {
        Ok(v6) => Ok(vec![v4, v6]),
        // Whoever has the port on ::1 would get the calls to `localhost`.
        Err(error) if error.kind() == ErrorKind::AddrInUse && port != 0 => Err(error),
        // The machine has no IPv6, or we chose the port, which is announced with 127.0.0.1.
        Err(_) => Ok(vec![v4]),
    }
}

fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    let is_dead = || {
        std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    if is_socket && is_dead() {
        std::fs::remove_file(path)?;
    }
    // Not listening until the mode is set, so that nobody else gets in first.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o660))?;
    socket.listen(BACKLOG)
}
