//! The paths under `/.swirls-proxy/`, which the proxy answers itself and never forwards.

mod endpoint;
mod form;
mod grant;
mod trail;
mod whoami;

pub use endpoint::Endpoint;
#[cfg(any(test, feature = "fuzz"))]
pub use form::{GrantRequest, Revocation};
