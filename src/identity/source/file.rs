//! A JWT in a file that something else keeps fresh.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::kind::{Opened, Source};
use super::secrets::read_secret;
use super::setup::{Setup, needed};
use crate::base::files::{self, Watch};
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::base::text;
use crate::wire::net::Net;

/// For a read between attempts, during which a further change has to wait.
const PEEK_LIMIT: Duration = Duration::from_secs(2);

struct JwtFile {
    path: PathBuf,
    watch: Watch,
}

pub fn open(setup: &Setup<'_>) -> Opened {
    let path = needed(&setup.keys.path, "path")?;
    let watch = Watch::new(&path);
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

    async fn changed(&self) -> Secret {
        loop {
            self.watch.changed().await;
            if let Ok(content) = files::read_secret(&self.path, Instant::now() + PEEK_LIMIT).await {
                return content;
            }
        }
    }
}
