//! The address of a listener.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::base::text::quote;

#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display, serde::Deserialize)]
#[serde(try_from = "String")]
pub enum Listen {
    /// Both loopbacks, on one port.
    #[display("localhost:{_0}")]
    Localhost(u16),
    Ip(SocketAddr),
    #[display("unix:{}", _0.display())]
    Unix(PathBuf),
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(value: String) -> Result<Self, String> {
        let parsed = match value.split_once(':') {
            Some((scheme, path)) if scheme.eq_ignore_ascii_case("unix") => {
                let path = path.strip_prefix("//").unwrap_or(path);
                (!path.is_empty()).then(|| Self::Unix(path.into()))
            }
            Some((host, port)) if host.eq_ignore_ascii_case("localhost") => {
                port.parse().ok().map(Self::Localhost)
            }
            Some(_) => value.parse().ok().map(Self::Ip),
            None => value.parse().ok().map(Self::Localhost),
        };
        parsed.ok_or_else(|| {
            let allowed = "Write localhost:PORT, IP:PORT or unix:PATH";
            format!("{} is not an address. {allowed}", quote(&value))
        })
    }
}

impl Listen {
    pub fn is_remote(&self) -> bool {
        matches!(self, Self::Ip(address) if !address.ip().to_canonical().is_loopback())
    }
}
