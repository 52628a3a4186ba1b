//! A JWT in a file that something else keeps fresh.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::kind::{Cost, Opened, Source};
use super::secrets::read_secret;
use crate::base::files::Watch;
use crate::base::jwt::Jwt;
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

/// A writer that rewrites in place leaves the file empty or partial for a moment.
const REREADS: u32 = 4;
const REREAD_AFTER: Duration = Duration::from_millis(25);
/// For a read between attempts, during which a further change has to wait.
const PEEK_LIMIT: Duration = Duration::from_secs(2);

struct JwtFile {
    path: PathBuf,
    watch: OnceLock<Watch>,
}

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let Keys { path } = setup.keys()?;
    Ok(Box::new(JwtFile {
        path,
        watch: OnceLock::new(),
    }))
}

impl JwtFile {
    async fn read_settled(&self, deadline: Instant) -> Result<Secret, Problem> {
        let mut rereads = 0..REREADS;
        loop {
            let content = read_secret(&self.path, "source.path", deadline).await;
            let is_whole = (content.as_ref()).is_ok_and(|text| Jwt::parse(text.expose()).is_ok());
            let has_time = Instant::now() + REREAD_AFTER * 2 < deadline;
            if is_whole || !has_time || rereads.next().is_none() {
                return content;
            }
            sleep(REREAD_AFTER).await;
        }
    }
}

#[async_trait]
impl Source for JwtFile {
    async fn fetch(&mut self, _: &Net, deadline: Instant) -> Result<Secret, Problem> {
        self.read_settled(deadline).await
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
            if let Ok(content) = self.read_settled(Instant::now() + PEEK_LIMIT).await {
                return content;
            }
        }
    }
}
