//! Outbound connections. Forwarding and reqwest share the same roots, resolver and egress proxy.

mod dial;
mod egress;
mod error;
mod fetch;
mod no_proxy;
mod resolver;
mod roots;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, USER_AGENT};
use rustls::ClientConfig;

pub use dial::{Dialled, Wish};
use egress::Egress;
pub use error::NetError;
pub use fetch::{MAX_REPLY_BYTES, Reply, fetch, read_reply};
use resolver::Resolver;
use roots::Roots;
#[cfg(test)]
pub use socket::Transport;
pub use socket::{LITTLE_UNSENT, SMALL_BUFFER, Socket, set_receive_buffer};

use crate::base::text;
use crate::config::{ConfigError, Inputs, Settings};

/// reqwest's connections are closed before a server's idle limit can race a request.
const CLIENT_IDLE_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct Net {
    pub(super) roots: Arc<Roots>,
    tls: Arc<ClientConfig>,
    resolver: Resolver,
    egress: Arc<Egress>,
    /// Goes through `HTTPS_PROXY`.
    pub client: reqwest::Client,
    /// Never goes through a proxy: for metadata endpoints.
    pub direct_client: reqwest::Client,
}

impl Net {
    pub fn new(settings: &Settings, inputs: &Inputs) -> Result<Self, ConfigError> {
        let roots = Arc::new(Roots::load(&settings.tls, inputs)?);
        let tls = roots.client_config()?;
        let resolver = Resolver::default();
        let egress = Arc::new(Egress::new(inputs)?);
        let builder = || {
            reqwest::Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .dns_resolver(resolver.clone())
                .no_proxy()
                // A redirect would take the credential to a place that nobody chose.
                .redirect(reqwest::redirect::Policy::none())
                // Shared among a name's addresses, so a dead one leaves time for the next.
                // Under half, so that a failure to connect is known as such in half an attempt.
                .connect_timeout(settings.exchange.timeout.mul_f64(0.45))
                .default_headers(own_headers())
                .pool_idle_timeout(CLIENT_IDLE_TIMEOUT)
        };
        let routes = egress.clone();
        let proxy = reqwest::Proxy::custom(move |url| routes.proxy_for(url).map(str::to_owned));
        let unusable = |error| ConfigError(format!("Cannot set up an HTTP client: {error}."));
        Ok(Self {
            client: builder().proxy(proxy).build().map_err(unusable)?,
            direct_client: builder().build().map_err(unusable)?,
            tls: Arc::new(tls),
            resolver,
            egress,
            roots,
        })
    }
}

/// For the proxy's own requests.
pub fn own_headers() -> HeaderMap {
    let agent = concat!("swirls-proxy/", env!("CARGO_PKG_VERSION"));
    let fields = [(ACCEPT_ENCODING, "identity"), (USER_AGENT, agent)];
    HeaderMap::from_iter(fields.map(|(name, value)| (name, HeaderValue::from_static(value))))
}

/// A URL without its query, which may hold a credential.
pub fn display_url(url: &url::Url) -> String {
    text::printable(&url[..url::Position::AfterPath])
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Net {
        pub fn for_tests() -> Self {
            let config = crate::config::tests::load(&[]).unwrap();
            Self::new(&config.settings, &Inputs::default()).unwrap()
        }
    }
}
