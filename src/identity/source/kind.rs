//! What every kind of source does.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::config::ConfigError;
use crate::wire::net::Net;

/// How often a fault may have a JWT billed for nothing, in the long run.
pub const WASTE_INTERVAL: Duration = Duration::from_secs(1800);

pub type Opened = Result<Box<dyn Source>, ConfigError>;

#[async_trait]
pub trait Source: Send + Sync {
    /// The JWT as the source gives it. Every failure has the code `SourceUnavailable`.
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem>;

    /// What it reads or asks, such as a file's path.
    fn describe(&self) -> String;

    /// Returns with what a fetch would give, whenever that may have changed, if the source can tell.
    async fn changed(&self) -> Secret {
        std::future::pending().await
    }
}

/// For a platform that can give no JWT. The proxy still starts, since users' calls need no source.
pub fn unusable(cause: impl Into<String>, fix: impl Into<String>) -> Opened {
    Ok(Box::new(Code::SourceUnavailable.because(cause, fix)))
}

/// It stands for the source, so that no other identity takes its place.
#[async_trait]
impl Source for Problem {
    async fn fetch(&mut self, _: &Net, _: Instant) -> Result<Secret, Problem> {
        Err(self.clone())
    }

    fn describe(&self) -> String {
        format!("nothing: {}", self.cause)
    }
}
