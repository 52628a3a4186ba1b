//! Opens the connections that calls are forwarded on.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Url;

use super::{Net, NetError, Socket, egress};
use crate::base::host;

/// How long an address has before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const HTTP2: &[u8] = b"h2";
/// Keeps a silent stream alive through NATs, and finds a peer that vanished.
const KEEPALIVE: Duration = Duration::from_secs(30);

pub struct Dialled {
    pub socket: Socket,
    pub is_http2: bool,
}

impl Net {
    pub async fn dial(
        &self,
        origin: &Url,
        offer_http2: bool,
        limit: Duration,
    ) -> Result<Dialled, NetError> {
        let dialled = tokio::time::timeout(limit, self.open(origin, offer_http2)).await;
        dialled
            .map_err(|_| NetError::timed_out(false))?
            .map_err(|error| NetError::from_chain(&error, false))
    }

    async fn open(&self, origin: &Url, offer_http2: bool) -> io::Result<Dialled> {
        let Some(proxy) = self.egress.route(origin) else {
            return self.connect(origin, offer_http2).await;
        };
        let tunnel = async {
            egress::tunnel(
                self.connect(&proxy.url, false).await?.socket,
                origin,
                &proxy,
            )
            .await
        };
        let tunnel = tunnel
            .await
            .map_err(|error| io::Error::other(egress::EgressError(error)));
        self.secure(tunnel?, origin, offer_http2).await
    }

    /// An address counts as alive only once its handshake is done.
    async fn connect(&self, url: &Url, offer_http2: bool) -> io::Result<Dialled> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or_default();
        let connect = |ip| async move {
            let stream = TcpStream::connect(SocketAddr::new(ip, port)).await?;
            stream.set_nodelay(true)?;
            let keepalive = TcpKeepalive::new()
                .with_time(KEEPALIVE)
                .with_interval(KEEPALIVE);
            SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
            self.secure(Box::new(stream), url, offer_http2).await
        };
        let (address, dialled) =
            first_to_answer(self.resolver.addresses(host).await?, connect).await?;
        self.resolver.reached(host, address);
        Ok(dialled)
    }

    async fn secure(&self, socket: Socket, url: &Url, offer_http2: bool) -> io::Result<Dialled> {
        if url.scheme() != "https" {
            return Ok(Dialled {
                socket,
                is_http2: false,
            });
        }
        let name = ServerName::try_from(host::of_url(url).to_owned()).map_err(io::Error::other)?;
        let mut protocols = self.tls.alpn_protocols.clone();
        if offer_http2 {
            protocols.insert(0, HTTP2.to_vec());
        }
        let connector = TlsConnector::from(self.tls.clone());
        let stream = connector.with_alpn(protocols).connect(name, socket).await?;
        Ok(Dialled {
            is_http2: stream.get_ref().1.alpn_protocol() == Some(HTTP2),
            socket: Box::new(stream),
        })
    }
}

async fn first_to_answer<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<IpAddr>,
    connect: impl Fn(IpAddr) -> F,
) -> io::Result<(IpAddr, T)> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut cause = None;
    loop {
        attempts.extend(untried.next().map(|address| {
            let attempt = connect(address);
            async move { attempt.await.map(|stream| (address, stream)) }
        }));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(connected)) => return Ok(connected),
                // What TLS objects to says more than another address's silence.
                Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => cause = Some(error),
                Some(Err(error)) => _ = cause.get_or_insert(error),
                None => return Err(cause.unwrap_or(io::ErrorKind::AddrNotAvailable.into())),
            },
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REFUSES: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 2));
    const HANGS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 3));
    const WORKS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 4));

    async fn connect(address: IpAddr) -> io::Result<()> {
        match address {
            REFUSES => Err(io::ErrorKind::ConnectionRefused.into()),
            HANGS => std::future::pending().await,
            _ => Ok(()),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_dead_address_costs_only_its_head_start() {
        let start = tokio::time::Instant::now();
        let reached = first_to_answer(vec![REFUSES, HANGS, REFUSES, WORKS], connect).await;
        assert_eq!((reached.unwrap().0, start.elapsed()), (WORKS, HEAD_START));
    }

    #[tokio::test(start_paused = true)]
    async fn the_cause_is_kept_when_no_address_works() {
        let error = first_to_answer(vec![REFUSES, REFUSES], connect)
            .await
            .unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }
}
