//! `HTTPS_PROXY` and `NO_PROXY`. Plain HTTP is never proxied: the proxy would see the credential.

use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use url::Url;

use super::no_proxy::{covers, entries};
use crate::base::host::with_scheme;
use crate::base::secret::Secret;
use crate::config::{ConfigError, Inputs};

/// Forwarding and reqwest both ask this which way to go.
pub struct Egress {
    proxy: Option<Secret>,
    no_proxy: String,
}

impl Egress {
    pub fn new(inputs: &Inputs) -> Result<Self, ConfigError> {
        let no_proxy = inputs.variable(&["NO_PROXY", "no_proxy"]);
        let no_proxy = no_proxy.unwrap_or_default().to_owned();
        let is_off = entries(&no_proxy).any(|entry| entry == "*");
        let proxy = inputs.variable(&["HTTPS_PROXY", "https_proxy"]);
        let proxy = proxy.filter(|_| !is_off).map(normalise).transpose()?;
        Ok(Self { proxy, no_proxy })
    }

    pub fn proxy_for(&self, url: &Url) -> Option<&str> {
        let proxy = self.proxy.as_ref()?.expose();
        let is_exempt = entries(&self.no_proxy).any(|entry| covers(entry, url));
        (url.scheme() == "https" && !is_exempt).then_some(proxy)
    }

    pub fn route(&self, origin: &Url) -> Option<Intercept> {
        // The matcher is the one inside reqwest, so both read the proxy's credentials alike.
        let matcher = Matcher::builder().https(self.proxy_for(origin)?).build();
        matcher.intercept(&origin.as_str().parse().ok()?)
    }
}

/// Adds the scheme that people leave out, and encodes what a password may hold.
fn normalise(proxy: &str) -> Result<Secret, ConfigError> {
    match Url::parse(&with_scheme("http", proxy)) {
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
