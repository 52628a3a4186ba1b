//! Where the workload's JWT comes from: a file for each kind, behind one trait.

mod azure;
mod cache;
mod clerk;
mod endpoint;
mod file;
mod gcp;
mod github;
mod http;
mod supabase;
mod unusable;

use std::io::ErrorKind;
use std::path::Path;

use ::http::HeaderValue;
use async_trait::async_trait;
use tokio::time::Instant;

pub use cache::JwtCache;
use endpoint::Endpoint;
use unusable::unusable;

use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::base::{files, text};
use crate::config::{ConfigError, SourceKind};
use crate::wire::net::Net;

pub const KINDS: &[Kind] = &[
    file::KIND,
    http::KIND,
    gcp::KIND,
    azure::KIND,
    github::KIND,
    clerk::KIND,
    supabase::KIND,
];

type Kind = SourceKind<Box<dyn Source>>;
type Opened = Result<Box<dyn Source>, ConfigError>;

#[async_trait]
pub trait Source: Send + Sync {
    /// The JWT as the source gives it. Every failure has the code `SourceUnavailable`.
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem>;

    /// What it reads or asks, such as a file's path.
    fn describe(&self) -> String;

    fn cost(&self) -> Cost {
        Cost::Request
    }

    /// Why the app could get the same JWT for itself, if it could.
    fn exposure(&self) -> Option<&'static str> {
        None
    }

    /// Whether the last fetch, though it failed, may have been charged for.
    fn may_have_billed(&self) -> bool {
        false
    }

    /// Returns with what a fetch would give, whenever that may have changed, if the source can tell.
    async fn changed(&self) -> Secret {
        std::future::pending().await
    }
}

/// What one fetch costs, which decides how long a JWT is held on to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    Nothing,
    Request,
    Money,
}

/// Read for every use, so that a rotated secret needs no restart.
async fn read_secret(path: &Path, setting: &str, deadline: Instant) -> Result<Secret, Problem> {
    files::read_secret(path, deadline).await.map_err(|error| {
        Code::SourceUnavailable.because(
            format!(
                "Cannot read {}: {error}",
                text::printable(&path.to_string_lossy())
            ),
            match error.kind() {
                ErrorKind::TimedOut => format!("Check the volume that {setting} is on"),
                _ => format!(
                    "Check {setting}, and that the file is there and readable by the proxy's user"
                ),
            },
        )
    })
}

/// A key in a file as a header's value. Unlike a password, a key never has quotes of its own.
async fn read_key(
    path: &Path,
    setting: &str,
    prefix: &str,
    deadline: Instant,
) -> Result<HeaderValue, Problem> {
    let saved = read_secret(path, setting, deadline).await?;
    Secret::new(text::unquote(saved.expose()))
        .header(prefix)
        .ok_or_else(|| {
            Code::SourceUnavailable.because(
                format!("The file in {setting} holds more than one line"),
                "Leave only the key in it",
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing is fetched here, since a fault would lead to a cloud's own address.
    #[test]
    fn the_platforms_variables_choose_who_is_asked() {
        let aks = "AZURE_FEDERATED_TOKEN_FILE=f AZURE_CLIENT_ID=c AZURE_TENANT_ID=t";
        let rows = [
            (
                "gcp",
                "GCE_METADATA_HOST=[::1]:9 GCE_METADATA_ROOT=b.test",
                "at http://[::1]:9/compute",
            ),
            (
                "gcp",
                "GCE_METADATA_ROOT=https://b.test/",
                "at https://b.test/compute",
            ),
            (
                "gcp",
                "GCE_METADATA_HOST=a:b",
                "nothing: GCE_METADATA_HOST names no host",
            ),
            (
                "azure",
                aks,
                "at https://login.microsoftonline.com/t/oauth2/v2.0/token",
            ),
            (
                "azure",
                &format!("{aks} AZURE_AUTHORITY_HOST=a.test/"),
                "at https://a.test/t/oauth2",
            ),
            (
                "azure",
                &format!("{aks} AZURE_AUTHORITY_HOST=http://a.test"),
                "nothing: The token",
            ),
            (
                "azure",
                &format!("{aks} AZURE_CLIENT_ID="),
                "no AZURE_CLIENT_ID",
            ),
            (
                "azure",
                &format!("{aks} AZURE_TENANT_ID="),
                "no AZURE_TENANT_ID",
            ),
            (
                "azure",
                "IDENTITY_ENDPOINT=e IMDS_ENDPOINT=e",
                "nothing: IMDS_ENDPOINT says that this is Azure Arc",
            ),
            (
                "azure",
                "MSI_ENDPOINT=e MSI_SECRET=s",
                "nothing: MSI_SECRET says that this is Azure ML",
            ),
            ("azure", "MSI_ENDPOINT=e", "Cloud Shell"),
            (
                "azure",
                "IDENTITY_ENDPOINT=http://a.test/ IDENTITY_HEADER=s MSI_ENDPOINT=e MSI_SECRET=s",
                "at http://a.test/",
            ),
        ];
        for (kind, variables, expected) in rows {
            let settings = [
                ("users.mode", "off"),
                ("source.kind", kind),
                ("source.audience", "a"),
            ];
            let mut inputs = crate::config::tests::inputs(&settings);
            let variables = variables.split(' ').filter_map(|pair| pair.split_once('='));
            (inputs.variables).extend(variables.map(|(name, value)| (name.into(), value.into())));
            let described = crate::config::load(&inputs, KINDS)
                .unwrap()
                .source
                .unwrap()
                .describe();
            assert!(described.contains(expected), "{described}");
        }
    }
}
