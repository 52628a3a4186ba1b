//! A Supabase user that stands for the workload: one sign-in, then a chain of refresh tokens.

use std::path::PathBuf;

use async_trait::async_trait;
use serde_json::json;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::kind::{Opened, Source};
use super::secrets::{read_key, read_secret};
use super::setup::{Setup, needed};
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::config::forms;
use crate::wire::net::Net;

/// After this many errors in a row, the session itself may be what is broken.
const MAX_FAILURES: u64 = 3;

struct Supabase {
    endpoint: Endpoint,
    email: String,
    secret_file: PathBuf,
    api_key_file: PathBuf,
    /// Kept if a refresh gets no answer: Supabase forgives reuse of the one before the current.
    refresh_token: Option<Secret>,
    failures: u64,
}

pub fn open(setup: &Setup<'_>) -> Opened {
    let mut url = setup.url(|url| setup.protected(forms::origin(url, "/auth/v1")?))?;
    url.set_path("/auth/v1/token");
    let fix = "Check source.email, the password in source.secret_file and the key in \
               source.api_key_file, and that the project has CAPTCHA off";
    Ok(Box::new(Supabase {
        endpoint: Endpoint::new("Supabase", url, Some("access_token"), fix),
        email: needed(&setup.keys.email, "email")?,
        secret_file: needed(&setup.keys.secret_file, "secret_file")?,
        api_key_file: needed(&setup.keys.api_key_file, "api_key_file")?,
        refresh_token: None,
        failures: 0,
    }))
}

#[async_trait]
impl Source for Supabase {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        let api_key = read_key(&self.api_key_file, "source.api_key_file", "", deadline).await?;
        self.endpoint.headers.insert("apikey", api_key);
        let (grant, mut body, secret) = match &self.refresh_token {
            Some(token) => ("refresh_token", json!({}), token.clone()),
            None => {
                let password = read_secret(&self.secret_file, "source.secret_file", deadline);
                ("password", json!({ "email": self.email }), password.await?)
            }
        };
        body[grant] = secret.expose().into();
        let mut request = self.endpoint.clone().posting(body);
        request.url.set_query(Some(&format!("grant_type={grant}")));
        request.secrets.push(secret);

        let outcome = request.send(net, deadline).await;
        match outcome.as_ref().map(|reply| (reply.status.as_u16(), reply)) {
            Ok((200..300, reply)) => {
                self.refresh_token = reply.text("refresh_token").map(Secret::new);
                self.failures = 0;
            }
            Err(_) | Ok((429, _)) => {}
            Ok((400 | 401 | 403, _)) => self.failures = MAX_FAILURES,
            Ok(_) => self.failures += 1,
        }
        if self.failures >= MAX_FAILURES && self.refresh_token.take().is_some() {
            return self.fetch(net, deadline).await;
        }
        request.read_jwt(&outcome)
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }
}
