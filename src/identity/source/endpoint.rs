//! A JWT from one request. Every source but the file is built on it.

use std::time::Duration;

use async_trait::async_trait;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
use serde_json::Value;
use tokio::time::Instant;
use url::Url;

use super::kind::Source;
use crate::base::json::Json;
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::base::{jwt, text};
use crate::wire::net::{self, Net, NetError, Reply, display_url};

/// Within one attempt, so that a call that waits for it need not fail.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(2)];

#[derive(Clone)]
pub struct Endpoint {
    /// A metadata endpoint is never reached through `HTTPS_PROXY`.
    pub is_metadata: bool,
    pub exposure: Option<&'static str>,
    pub name: &'static str,
    pub url: Url,
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Option<Secret>,
    /// Set where the rest of the request is known to be no credential.
    pub only_secret: Option<Secret>,
    /// Unset, the reply is the bare JWT.
    pub json_field: Option<String>,
    /// The statuses that the provider says to retry.
    pub is_transient: fn(u16) -> bool,
    /// What to do about a refusal.
    pub fix: &'static str,
}

impl Endpoint {
    /// A service on the internet.
    pub fn get(url: Url) -> Self {
        Self {
            is_metadata: false,
            exposure: None,
            name: "the JWT source",
            url,
            method: Method::GET,
            headers: HeaderMap::new(),
            body: None,
            only_secret: None,
            json_field: None,
            is_transient: |_| false,
            fix: "Check source.url, source.method and source.headers",
        }
    }

    pub fn metadata(url: Url) -> Self {
        Self {
            is_metadata: true,
            exposure: Some("a metadata endpoint is open to the whole pod"),
            ..Self::get(url)
        }
    }

    pub fn posting(self, json: &Value) -> Self {
        Self {
            method: Method::POST,
            body: Some(Secret::new(json.to_string())),
            ..self
        }
    }

    pub async fn send(&self, net: &Net, deadline: Instant) -> Result<Reply, NetError> {
        net::fetch(self.request(net), deadline).await
    }

    pub fn unreachable(&self, error: &NetError) -> Problem {
        error.problem(Code::SourceUnavailable, &self.describe(), "source.url")
    }

    /// The endpoint's last answer, whatever its status.
    pub async fn call(&self, net: &Net, deadline: Instant) -> Result<Reply, Problem> {
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let reply = self.send(net, deadline).await;
            let reply = reply.map_err(|error| self.unreachable(&error))?;
            let delay = delays
                .next()
                .map(|delay| delay.max(reply.retry_after.unwrap_or_default()));
            match delay.filter(|_| (self.is_transient)(reply.status.as_u16())) {
                // Only with as long again left for the retry and the exchange.
                Some(delay) if Instant::now() + delay * 2 < deadline => {
                    tokio::time::sleep(delay).await
                }
                _ => return Ok(reply),
            }
        }
    }

    pub fn read_jwt(&self, reply: &Reply) -> Result<Secret, Problem> {
        let failed = |answer: String, fix| {
            let cause = format!("Got no JWT from {}: it answered {answer}", self.describe());
            Code::SourceUnavailable
                .because(cause, fix)
                .with_retry_after(reply.retry_after)
        };
        if !reply.status.is_success() {
            let sent = self.secrets();
            return Err(failed(
                reply.summary(&sent.iter().collect::<Vec<_>>()),
                self.fix,
            ));
        }
        if let Some(why) = reply.unreadable() {
            let fix = "Have it answer with uncompressed text";
            return Err(failed(format!("with a body that is {why}"), fix));
        }
        match &self.json_field {
            Some(field) => reply.text(field).map(Secret::new).ok_or_else(|| {
                let answer = format!("with no text in the field {}", text::quote(field));
                failed(answer, "Check source.url and source.json_field")
            }),
            None if reply.json().is_some_and(Json::is_object) => {
                let fix = "Set source.json_field to the field that holds the JWT";
                Err(failed("with a JSON object".to_owned(), fix))
            }
            None => Ok(reply.body.clone()),
        }
    }

    fn request(&self, net: &Net) -> reqwest::RequestBuilder {
        let client = match self.is_metadata {
            true => &net.direct_client,
            false => &net.client,
        };
        let request = client.request(self.method.clone(), self.url.clone());
        let Some(body) = self.body.as_ref().map(Secret::expose) else {
            return request.headers(self.headers.clone());
        };
        let content_type = match body.trim_start().starts_with(['{', '[']) {
            true => "application/json",
            false => "application/x-www-form-urlencoded",
        };
        request
            .header(CONTENT_TYPE, content_type)
            .headers(self.headers.clone())
            .body(body.to_owned())
    }

    /// Whatever in the request may be a credential, in case the answer repeats it.
    fn secrets(&self) -> Vec<Secret> {
        if let Some(secret) = &self.only_secret {
            return vec![secret.clone()];
        }
        let body = self.body.as_ref().map_or("", Secret::expose);
        let headers = self.headers.values().filter(|value| value.is_sensitive());
        let headers = headers.filter_map(|value| value.to_str().ok());
        let mut secrets: Vec<Secret> = headers
            .map(|value| Secret::new(jwt::strip_bearer(value).unwrap_or(value)))
            .collect();
        match serde_json::from_str(body) {
            Ok(Value::Object(fields)) => {
                secrets.extend(fields.values().filter_map(Value::as_str).map(Secret::new));
            }
            _ => {
                let fields = url::form_urlencoded::parse(body.as_bytes());
                secrets.extend(
                    fields
                        .map(|(_, value)| Secret::new(value))
                        .chain([Secret::new(body)]),
                );
            }
        }
        let query = self.url.query_pairs().map(|(_, value)| value);
        secrets.extend(query.filter(|value| value.len() >= 16).map(Secret::new));
        // Blanking a value such as `true` or `jwt` would only garble the explanation.
        secrets.retain(|secret| secret.expose().len() > 4);
        secrets
    }
}

#[async_trait]
impl Source for Endpoint {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        self.read_jwt(&self.call(net, deadline).await?)
    }

    fn describe(&self) -> String {
        format!("{} at {}", self.name, display_url(&self.url))
    }

    fn exposure(&self) -> Option<&'static str> {
        self.exposure
    }
}
