//! A JWT in a file that something else keeps fresh.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::kind::{Cost, Opened, Source};
use super::secrets::read_secret;
use crate::base::files::{self, Watch};
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::base::text;
use crate::config::SourceSetup;
use crate::wire::net::Net;

#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct Keys {
    /// the file that holds the JWT
    path: PathBuf,
}

/// For a read between attempts, during which a further change has to wait.
const PEEK_LIMIT: Duration = Duration::from_secs(2);

struct JwtFile {
    path: PathBuf,
    watch: OnceLock<Watch>,
}

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let Keys { path } = setup.keys()?;
    let watch = OnceLock::new();
    Ok(Box::new(JwtFile { path, watch }))
}

#[async_trait]
impl Source for JwtFile {
    async fn fetch(&mut self, _: &Net, deadline: Instant) -> Result<Secret, Problem> {
        read_secret(&self.path, "source.path", deadline).await
    }

    fn describe(&self) -> String {
        text::quote(&self.path.to_string_lossy())
    }

    fn cost(&self) -> Cost {
        Cost::Nothing
    }

    async fn changed(&self) -> Secret {
        let watch = self.watch.get_or_init(|| Watch::new(&self.path));
        loop {
            watch.changed().await;
            if let Ok(content) = files::read_secret(&self.path, Instant::now() + PEEK_LIMIT).await {
                return content;
            }
        }
    }
}
