//! Clerk's machine-to-machine tokens.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use serde_json::json;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::kind::{Cost, Opened, Source};
use super::secrets::read_key;
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::config::{SourceSetup, forms};
use crate::wire::net::Net;

#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct Keys {
    /// the machine secret
    secret_file: PathBuf,
    /// the life asked for each JWT
    #[serde(deserialize_with = "forms::timeout")]
    #[schemars(with = "String", extend("default" = "1h"))]
    token_lifetime: Duration,
}

struct Clerk {
    endpoint: Endpoint,
    secret_file: PathBuf,
    may_have_billed: bool,
}

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let audience = setup.required_audience()?;
    let mut url = setup.endpoint("https://api.clerk.com", |url| setup.protected(url))?;
    let keys: Keys = setup.keys()?;
    url.set_path("/v1/m2m_tokens");
    let endpoint = Endpoint {
        name: "Clerk",
        json_field: Some("token".to_owned()),
        fix: "Check that source.secret_file holds the machine's secret key, which starts \
                  with ak_, and that your Clerk plan has tokens left",
        ..Endpoint::get(url)
    };
    let request = json!({
        "token_format": "jwt",
        "seconds_until_expiration": keys.token_lifetime.as_secs().max(1),
        "claims": { "aud": audience },
    });
    Ok(Box::new(Clerk {
        endpoint: endpoint.posting(&request),
        secret_file: keys.secret_file,
        may_have_billed: false,
    }))
}

#[async_trait]
impl Source for Clerk {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        self.may_have_billed = false;
        let secret = read_key(&self.secret_file, "source.secret_file", "Bearer ", deadline).await?;
        self.endpoint.headers.insert(AUTHORIZATION, secret);
        let outcome = self.endpoint.send(net, deadline).await;
        self.may_have_billed = match &outcome {
            // 504 and Cloudflare's 524 say that a gateway, in our place, gave up on the reply.
            Ok(reply) => matches!(reply.status.as_u16(), 200..300 | 504 | 524),
            Err(error) => error.was_sent(),
        };
        (self.endpoint).read_jwt(&outcome.map_err(|error| self.endpoint.unreachable(&error))?)
    }

    fn may_have_billed(&self) -> bool {
        self.may_have_billed
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }

    fn cost(&self) -> Cost {
        Cost::Money
    }
}
