//! The address of a listener.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::base::text::quote;

#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub enum Listen {
    /// Both loopbacks, on one port.
    Localhost(u16),
    Ip(SocketAddr),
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

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Localhost(port) => write!(f, "localhost:{port}"),
            Self::Ip(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
