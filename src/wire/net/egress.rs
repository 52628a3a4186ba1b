//! `HTTPS_PROXY` and `NO_PROXY`. Plain HTTP is never proxied: the proxy would see the credential.

use std::io;
use std::sync::Arc;

use http::HeaderValue;
use hyper_util::client::proxy::matcher::Matcher;
use reqwest::ClientBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use url::Url;

use super::Socket;
use super::no_proxy::NoProxy;
use crate::base::host::with_scheme;
use crate::base::secret::Secret;
use crate::config::{ConfigError, Environment};

const MAX_TUNNEL_REPLY: usize = 16 * 1024;

/// Forwarding and reqwest both ask this which way to go.
pub struct Egress {
    proxy: Option<Secret>,
    no_proxy: NoProxy,
}

/// A failure on the way to the egress proxy, or its refusal.
#[derive(Debug, thiserror::Error)]
#[error("egress proxy")]
pub struct EgressError(#[source] pub io::Error);

pub struct EgressProxy {
    pub url: Url,
    authorization: Option<HeaderValue>,
}

impl Egress {
    pub fn new(environment: &Environment) -> Result<Self, ConfigError> {
        let no_proxy = NoProxy::parse(&environment.no_proxy);
        let proxy = environment
            .https_proxy
            .as_ref()
            .filter(|_| !no_proxy.is_all());
        let proxy = proxy.map(normalise).transpose()?;
        Ok(Self { proxy, no_proxy })
    }

    pub fn apply(self: &Arc<Self>, client: ClientBuilder) -> ClientBuilder {
        let egress = self.clone();
        let choose = move |url: &Url| egress.proxy_for(url).map(str::to_owned);
        client.proxy(reqwest::Proxy::custom(choose))
    }

    fn proxy_for(&self, url: &Url) -> Option<&str> {
        let proxy = self.proxy.as_ref()?.expose();
        (url.scheme() == "https" && !self.no_proxy.covers(url)).then_some(proxy)
    }

    pub fn route(&self, origin: &Url) -> Option<EgressProxy> {
        // The matcher is the one inside reqwest, so both read the proxy's credentials alike.
        let matcher = Matcher::builder().https(self.proxy_for(origin)?).build();
        let proxy = matcher.intercept(&origin.as_str().parse().ok()?)?;
        Some(EgressProxy {
            url: proxy.uri().to_string().parse().ok()?,
            authorization: proxy.basic_auth().cloned(),
        })
    }
}

/// Adds the scheme that people leave out, and encodes what a password may hold.
fn normalise(proxy: &Secret) -> Result<Secret, ConfigError> {
    match Url::parse(&with_scheme("http", proxy.expose())) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => {
            Ok(Secret::new(url))
        }
        _ => Err(ConfigError(
            "HTTPS_PROXY is not an HTTP proxy's URL. Write http://HOST:PORT or \
             http://USER:PASSWORD@HOST:PORT, with the password percent-encoded."
                .to_owned(),
        )),
    }
}

/// Asks the proxy at the other end of `socket` to connect it to `origin`.
pub async fn tunnel(mut socket: Socket, origin: &Url, route: &EgressProxy) -> io::Result<Socket> {
    let host = origin.host_str().unwrap_or_default();
    let target = format!(
        "{host}:{}",
        origin.port_or_known_default().unwrap_or_default()
    );
    let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").into_bytes();
    if let Some(authorization) = &route.authorization {
        request.extend([b"Proxy-Authorization: ", authorization.as_bytes(), b"\r\n"].concat());
    }
    request.extend(b"\r\n");
    socket.write_all(&request).await?;
    socket.flush().await?;

    // In TLS the client speaks first, so nothing that follows the reply can be read with it.
    let mut reply = Vec::with_capacity(256);
    while reply.len() < MAX_TUNNEL_REPLY && socket.read_buf(&mut reply).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Response::new(&mut headers);
        let parsed = head.parse(&reply).map_err(io::Error::other)?;
        match head.code.filter(|_| parsed.is_complete()) {
            Some(200..300) => return Ok(socket),
            Some(status) => return Err(io::Error::other(format!("it answered {status}"))),
            None => {}
        }
    }
    Err(io::Error::other("it gave no whole answer"))
}
