//! A Supabase user that stands for the workload: one sign-in, then a chain of refresh tokens.

use std::path::PathBuf;

use async_trait::async_trait;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::kind::{Opened, Source};
use super::secrets::{read_key, read_secret};
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::config::{SourceSetup, forms};
use crate::wire::net::{Net, Reply};

#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct Keys {
    /// the account to sign in as
    email: String,
    /// the password
    secret_file: PathBuf,
    /// the publishable key
    api_key_file: PathBuf,
}

/// After this many errors in a row, the session itself may be what is broken.
const MAX_FAILED_REFRESHES: u8 = 3;

struct Supabase {
    endpoint: Endpoint,
    keys: Keys,
    /// Kept if a refresh gets no answer: Supabase forgives reuse of the one before the current.
    refresh_token: Option<Secret>,
    failed_refreshes: u8,
}

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let mut url = setup.required_url(|url| setup.protected(forms::origin(url, "/auth/v1")?))?;
    url.set_path("/auth/v1/token");
    let endpoint = Endpoint {
        name: "Supabase",
        json_field: Some("access_token".to_owned()),
        fix: "Check source.email, the password in source.secret_file and the key in \
                  source.api_key_file, and that the project has CAPTCHA off",
        ..Endpoint::get(url)
    };
    Ok(Box::new(Supabase {
        endpoint,
        keys: setup.keys()?,
        refresh_token: None,
        failed_refreshes: 0,
    }))
}

impl Supabase {
    fn grant(&self, grant_type: &str, body: &Value) -> Endpoint {
        let mut endpoint = self.endpoint.clone().posting(body);
        endpoint
            .url
            .query_pairs_mut()
            .append_pair("grant_type", grant_type);
        endpoint
    }

    fn accept(&mut self, grant: &Endpoint, reply: &Reply) -> Result<Secret, Problem> {
        let jwt = grant.read_jwt(reply)?;
        self.refresh_token = reply.text("refresh_token").map(Secret::new);
        self.failed_refreshes = 0;
        Ok(jwt)
    }
}

#[async_trait]
impl Source for Supabase {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        let api_key =
            read_key(&self.keys.api_key_file, "source.api_key_file", "", deadline).await?;
        self.endpoint.headers.insert("apikey", api_key);

        if let Some(token) = &self.refresh_token {
            let refresh = self.grant("refresh_token", &json!({ "refresh_token": token.expose() }));
            let reply = refresh.call(net, deadline).await?;
            self.failed_refreshes += match reply.status.as_u16() {
                200..300 | 429 => 0,
                400 | 401 | 403 => MAX_FAILED_REFRESHES,
                _ => 1,
            };
            if self.failed_refreshes < MAX_FAILED_REFRESHES {
                return self.accept(&refresh, &reply);
            }
            self.refresh_token = None;
        }

        let password = read_secret(&self.keys.secret_file, "source.secret_file", deadline).await?;
        let account = json!({ "email": self.keys.email, "password": password.expose() });
        let sign_in = self.grant("password", &account);
        let reply = sign_in.call(net, deadline).await?;
        self.accept(&sign_in, &reply)
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }
}
