//! Finds the token endpoint (RFC 8414), and keeps it through later failures.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::base::json::Json;
use crate::base::problem::{Code, Problem};
use crate::base::text;
use crate::config::{DEFAULT_ISSUER, forms};
use crate::wire::net::{self, Reply, display_url};

/// Swirls documents this endpoint, but not what its metadata holds.
const DOCUMENTED_PATH: &str = "/oauth2/token";
const TRUSTED_FOR: Duration = Duration::from_secs(3600);
/// How soon after the last look a failing endpoint may cause another.
const DOUBTED_AFTER: Duration = Duration::from_secs(1);
const FIX: &str = "Check exchange.issuer, or skip discovery by setting exchange.token_url";

pub struct Discovery {
    client: reqwest::Client,
    issuer: Url,
    allow_insecure: bool,
    /// The endpoint, when it was last looked for, and for how long that counts.
    known: Mutex<Option<(Url, Instant, Duration)>>,
}

impl Discovery {
    pub fn new(client: reqwest::Client, issuer: Url, allow_insecure: bool) -> Self {
        Self {
            client,
            issuer,
            allow_insecure,
            known: Mutex::default(),
        }
    }

    pub async fn token_endpoint(&self, mut deadline: Instant) -> Result<Url, Problem> {
        let now = Instant::now();
        let fallback = match &mut *self.known.lock() {
            Some((known, looked, trusted)) if now < *looked + *trusted => return Ok(known.clone()),
            Some((known, looked, trusted)) => {
                // So it serves the others while this caller looks again.
                (*looked, *trusted) = (now, TRUSTED_FOR);
                Some(known.clone())
            }
            None => (self.issuer.join(DOCUMENTED_PATH).ok())
                .filter(|_| same_issuer(self.issuer.as_str(), DEFAULT_ISSUER)),
        };
        if fallback.is_some() {
            // Leave time to use it.
            deadline = now + (deadline - now) / 5;
        }
        let endpoint = match (self.find("token_endpoint", deadline).await, fallback) {
            (Err(problem), Some(fallback)) => {
                tracing::info!(%problem, "discovery failed; using the known token endpoint");
                fallback
            }
            (found, _) => found?,
        };
        *self.known.lock() = Some((endpoint.clone(), Instant::now(), TRUSTED_FOR));
        Ok(endpoint)
    }

    /// The endpoint failed in a way that suggests it has moved.
    pub fn doubt(&self) {
        if let Some((_, _, trusted)) = &mut *self.known.lock() {
            *trusted = DOUBTED_AFTER;
        }
    }

    /// The address in `field` of RFC 8414's metadata, or if that is of no use, of OpenID's.
    pub async fn find(&self, field: &str, deadline: Instant) -> Result<Url, Problem> {
        let path = self.issuer.path().trim_end_matches('/');
        let oauth = format!("/.well-known/oauth-authorization-server{path}");
        let openid = format!("{path}/.well-known/openid-configuration");
        // A firewall may drop what it does not know, so the first must leave time for the second.
        let first = match self.find_at(&oauth, field, halfway_to(deadline)).await {
            Err(problem) if problem.retry_after.is_none() => problem,
            outcome => return outcome,
        };
        let second = self.find_at(&openid, field, deadline).await;
        second.map_err(|second| Problem {
            cause: format!("{}. {}", first.cause, second.cause),
            ..second
        })
    }

    async fn find_at(&self, path: &str, field: &str, deadline: Instant) -> Result<Url, Problem> {
        let (mut url, code) = (self.issuer.clone(), Code::ExchangeUnavailable);
        url.set_path(path);
        let server = format!("discovery at {}", display_url(&url));
        let request = self.client.get(url).header("accept", "application/json");
        let reply = net::fetch(request, deadline).await;
        let reply = reply.map_err(|error| error.problem(code, &server, "exchange.issuer"))?;
        self.read(&reply, field).map_err(|why| {
            let problem = code.because(format!("The document for {server} {why}"), FIX);
            problem.with_retry_after(reply.retry_after)
        })
    }

    fn read(&self, reply: &Reply, field: &str) -> Result<Url, String> {
        if !reply.status.is_success() {
            return Err(format!("answered {}", reply.status));
        } else if !reply.json().is_some_and(Json::is_object) {
            return Err(format!("is {}", reply.describe_body()));
        }
        // A host with many tenants may answer any path with one tenant's document.
        let named = reply.text("issuer").unwrap_or_default();
        let own = &self.issuer[..url::Position::AfterPath];
        if !Url::parse(&named).is_ok_and(|named| same_issuer(named.as_str(), own)) {
            return Err(format!("names another issuer, {}", text::quote(&named)));
        }
        let address = forms::url(&reply.text(field).unwrap_or_default())
            .map_err(|_| format!("has no HTTP address in `{field}`"))?;
        forms::protected(address, self.allow_insecure)
            .map_err(|why| format!("has no usable `{field}`: {why}"))
    }
}

pub fn same_issuer(one: &str, other: &str) -> bool {
    one.trim_end_matches('/') == other.trim_end_matches('/')
}

pub fn halfway_to(deadline: Instant) -> Instant {
    deadline - (deadline - Instant::now()) / 2
}
