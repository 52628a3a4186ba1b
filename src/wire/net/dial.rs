//! Opens the connections that calls are forwarded on, with the parts that reqwest uses for its own.

use std::time::Duration;

use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name, proxy::Tunnel};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower::{Service, service_fn};
use url::Url;

use super::socket::{LITTLE_UNSENT, SMALL_BUFFER, Transport};
use super::{Net, NetError, Socket};
use crate::base::{host, platform};

const HTTP2: &[u8] = b"h2";
/// Keeps a silent stream alive through NATs, and finds a peer that vanished.
const KEEPALIVE: Duration = Duration::from_secs(30);

type Error = Box<dyn std::error::Error + Send + Sync>;

/// What kind of connection is wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Wish {
    Either,
    Http1,
    /// HTTP/1.1, with a small and fixed receive buffer.
    Narrow,
    /// Not HTTP at all, and so never through the egress proxy.
    Store,
}

pub struct Dialled {
    pub socket: Socket,
    pub is_http2: bool,
}

/// A tunnel through the egress proxy.
impl Transport for TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>> {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(match self.inner() {
            MaybeHttpsStream::Http(plain) => plain.inner(),
            MaybeHttpsStream::Https(tls) => tls.inner().get_ref().0.inner().inner(),
        })
    }
}

impl Net {
    pub async fn dial(
        &self,
        origin: &Url,
        wish: Wish,
        limit: Duration,
    ) -> Result<Dialled, NetError> {
        let open = async {
            let socket = self.connect(origin, wish, limit).await?;
            if let Some(tcp) = socket.tcp() {
                platform::limit_unsent(tcp.into(), LITTLE_UNSENT);
            }
            self.secure(socket, origin, wish).await
        };
        (tokio::time::timeout(limit, open).await)
            .map_err(|_| NetError::timed_out(false))?
            .map_err(|error| NetError::from_chain(&*error, false))
    }

    async fn connect(&self, origin: &Url, wish: Wish, limit: Duration) -> Result<Socket, Error> {
        let resolver = self.resolver.clone();
        let resolve = service_fn(move |name: Name| resolver.resolving(name.as_str()));
        let mut tcp = HttpConnector::new_with_resolver(resolve);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let small = SMALL_BUFFER / platform::BUFFER_FACTOR;
        tcp.set_recv_buffer_size((wish == Wish::Narrow).then_some(small));
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        // Shared among a name's addresses, so a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(limit));
        let target = origin.as_str().parse()?;
        let Some(proxy) = self.egress.route(origin).filter(|_| wish != Wish::Store) else {
            let stream = tcp.call(target).await?.into_inner();
            (self.resolver).reached(host::of_url(origin), stream.peer_addr()?.ip());
            return Ok(Box::new(stream));
        };
        let to_proxy = HttpsConnector::from((tcp, self.tls.clone()));
        let mut tunnel = Tunnel::new(proxy.uri().clone(), to_proxy);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        Ok(Box::new(TokioIo::new(tunnel.call(target).await?)))
    }

    async fn secure(&self, socket: Socket, url: &Url, wish: Wish) -> Result<Dialled, Error> {
        if url.scheme() != "https" {
            return Ok(Dialled {
                socket,
                is_http2: false,
            });
        }
        let name = ServerName::try_from(host::of_url(url).to_owned())?;
        let mut protocols = self.tls.alpn_protocols.clone();
        match wish {
            Wish::Either => protocols.insert(0, HTTP2.to_vec()),
            Wish::Store => protocols.clear(),
            Wish::Http1 | Wish::Narrow => {}
        }
        let connector = TlsConnector::from(self.tls.clone());
        let stream = connector.with_alpn(protocols).connect(name, socket).await?;
        Ok(Dialled {
            is_http2: stream.get_ref().1.alpn_protocol() == Some(HTTP2),
            socket: Box::new(stream),
        })
    }
}
