//! Clerk's machine-to-machine tokens.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use serde_json::json;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::kind::{Opened, Source, WASTE_INTERVAL};
use super::secrets::read_key;
use super::setup::{Setup, needed};
use crate::base::clock;
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::wire::net::Net;

/// In seconds, after each lost reply in a row. A short outage must stay short.
const PAUSES: [u64; 4] = [2, 15, 60, 300];

struct Clerk {
    endpoint: Endpoint,
    secret_file: PathBuf,
    /// Requests in a row that gave nothing, and may have been billed all the same.
    losses: usize,
    /// The cause of the last of them, and the end of its pause.
    pause: Option<(String, Instant)>,
}

pub fn open(setup: &Setup<'_>) -> Opened {
    let audience = needed(&setup.keys.audience, "audience")?;
    let mut url = setup.endpoint("https://api.clerk.com", |url| setup.protected(url))?;
    url.set_path("/v1/m2m_tokens");
    let fix = "Check that source.secret_file holds the machine's secret key, which starts with \
               ak_, and that your Clerk plan has tokens left";
    let request = json!({
        "token_format": "jwt",
        "seconds_until_expiration": setup.keys.token_lifetime.as_secs().max(1),
        "claims": { "aud": audience },
    });
    Ok(Box::new(Clerk {
        endpoint: Endpoint::new("Clerk", url, Some("token"), fix).posting(&request),
        secret_file: needed(&setup.keys.secret_file, "secret_file")?,
        losses: 0,
        pause: None,
    }))
}

#[async_trait]
impl Source for Clerk {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        if let Some((cause, until)) = &self.pause
            && Instant::now() < *until
        {
            let fix = format!(
                "Such a request may have been billed, so the next waits for {}. Once the cause \
                 is mended, restart the proxy to skip the wait",
                clock::readable(*until - Instant::now())
            );
            return Err(Code::SourceUnavailable.because(cause, fix));
        }
        let secret = read_key(&self.secret_file, "source.secret_file", "Bearer ", deadline).await?;
        self.endpoint.headers.insert(AUTHORIZATION, secret);
        let outcome = self.endpoint.send(net, deadline).await;
        let may_have_billed = match &outcome {
            // 504 and Cloudflare's 524 say that a gateway, in our place, gave up on the reply.
            Ok(reply) => matches!(reply.status.as_u16(), 200..300 | 504 | 524),
            Err(error) => error.was_sent,
        };
        let jwt = self.endpoint.read_jwt(&outcome);
        match &jwt {
            Ok(_) => self.losses = 0,
            Err(problem) if may_have_billed => {
                let pause = PAUSES.get(self.losses).copied();
                let pause = pause.map_or(WASTE_INTERVAL, Duration::from_secs);
                self.pause = Some((problem.cause.clone(), Instant::now() + pause));
                self.losses += 1;
            }
            Err(_) => {}
        }
        jwt
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }
}
