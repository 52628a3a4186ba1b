//! Stands for a source whose platform can give no JWT, so that no other identity takes its place.

use async_trait::async_trait;
use tokio::time::Instant;

use super::{Opened, Source};
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::wire::net::Net;

struct Unusable(Problem);

/// The proxy still starts, since users' calls need no source.
pub fn unusable(cause: impl Into<String>, fix: impl Into<String>) -> Opened {
    Ok(Box::new(Unusable(
        Code::SourceUnavailable.because(cause, fix),
    )))
}

#[async_trait]
impl Source for Unusable {
    async fn fetch(&mut self, _: &Net, _: Instant) -> Result<Secret, Problem> {
        Err(self.0.clone())
    }

    fn describe(&self) -> String {
        format!("nothing: {}", self.0.cause)
    }
}
