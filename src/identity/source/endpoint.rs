//! A JWT from one request. Every source but the file is built on it.

use std::time::Duration;

use async_trait::async_trait;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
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
    pub name: &'static str,
    pub url: Url,
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Option<Secret>,
    /// What the URL and the body hold that an answer must not repeat.
    pub secrets: Vec<Secret>,
    /// Unset, the reply is the bare JWT.
    pub json_field: Option<String>,
    /// The statuses that the provider says to retry.
    pub is_transient: fn(u16) -> bool,
    /// What to do about a refusal.
    pub fix: &'static str,
}

impl Endpoint {
    /// A GET to a service on the internet.
    pub fn new(name: &'static str, url: Url, json_field: Option<&str>, fix: &'static str) -> Self {
        Self {
            is_metadata: false,
            name,
            url,
            method: Method::GET,
            headers: HeaderMap::new(),
            body: None,
            secrets: Vec::new(),
            json_field: json_field.map(str::to_owned),
            is_transient: |_| false,
            fix,
        }
    }

    pub fn metadata(mut self) -> Self {
        self.is_metadata = true;
        self
    }

    pub fn posting(mut self, body: impl ToString) -> Self {
        self.method = Method::POST;
        self.body = Some(Secret::new(body.to_string()));
        self
    }

    /// The endpoint's last answer, whatever its status.
    pub async fn send(&self, net: &Net, deadline: Instant) -> Result<Reply, NetError> {
        for delay in RETRY_DELAYS {
            let reply = net::fetch(self.request(net), deadline).await?;
            let delay = delay.max(reply.retry_after.unwrap_or_default());
            // Only with as long again left for the retry and the exchange.
            if !(self.is_transient)(reply.status.as_u16()) || deadline < Instant::now() + delay * 2
            {
                return Ok(reply);
            }
            tokio::time::sleep(delay).await;
        }
        net::fetch(self.request(net), deadline).await
    }

    pub fn read_jwt(&self, outcome: &Result<Reply, NetError>) -> Result<Secret, Problem> {
        let (code, server) = (Code::SourceUnavailable, self.describe());
        let reply =
            (outcome.as_ref()).map_err(|error| error.problem(code, &server, "source.url"))?;
        let failed = |answer: &str, fix| {
            let cause = format!("Got no JWT from {server}: it answered {answer}");
            code.because(cause, fix).with_retry_after(reply.retry_after)
        };
        if !reply.status.is_success() || reply.unreadable().is_some() {
            let headers = self.headers.values().filter(|value| value.is_sensitive());
            let headers = headers.filter_map(|value| value.to_str().ok());
            let headers = headers.map(|value| jwt::strip_bearer(value).unwrap_or(value));
            let headers = Vec::from_iter(headers.map(Secret::new));
            // Blanking a value such as `true` or `jwt` would only garble the explanation.
            let sent = headers.iter().chain(&self.secrets);
            let sent = Vec::from_iter(sent.filter(|secret| secret.expose().len() > 4));
            return Err(failed(&reply.summary(&sent), self.fix));
        }
        match &self.json_field {
            Some(field) => reply.text(field).map(Secret::new).ok_or_else(|| {
                let answer = format!("with no text in the field {}", text::quote(field));
                failed(&answer, "Check source.url and source.json_field")
            }),
            None if reply.json().is_some_and(Json::is_object) => {
                let fix = "Set source.json_field to the field that holds the JWT";
                Err(failed("with a JSON object", fix))
            }
            None => Ok(reply.body.clone()),
        }
    }

    fn request(&self, net: &Net) -> reqwest::RequestBuilder {
        let client = match self.is_metadata {
            true => &net.direct_client,
            false => &net.client,
        };
        let mut request = client.request(self.method.clone(), self.url.clone());
        if let Some(body) = self.body.as_ref().map(Secret::expose) {
            let kind = match body.trim_start().starts_with(['{', '[']) {
                true => "application/json",
                false => "application/x-www-form-urlencoded",
            };
            request = request.header(CONTENT_TYPE, kind).body(body.to_owned());
        }
        request.headers(self.headers.clone())
    }
}

#[async_trait]
impl Source for Endpoint {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        self.read_jwt(&self.send(net, deadline).await)
    }

    fn describe(&self) -> String {
        format!("{} at {}", self.name, display_url(&self.url))
    }
}
