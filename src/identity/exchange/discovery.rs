//! Finds the token endpoint (RFC 8414), and keeps it through later failures.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::base::json::Json;
use crate::base::problem::{Code, Problem};
use crate::base::text;
use crate::config::{DEFAULT_ISSUER, ExchangeSettings, forms};
use crate::wire::net::{self, display_url};

/// Swirls documents this endpoint, but not what its metadata holds.
const DOCUMENTED_PATH: &str = "/oauth2/token";
const TRUSTED_FOR: Duration = Duration::from_secs(3600);
/// How soon after the last look a failing endpoint may cause another.
const DOUBTED_AFTER: Duration = Duration::from_secs(1);
const FIX: &str = "Check exchange.issuer, or skip discovery by setting exchange.token_url";

pub struct Discovery {
    client: reqwest::Client,
    settings: ExchangeSettings,
    allow_insecure: bool,
    /// What serves the others while one caller looks again.
    known: Mutex<Option<Url>>,
    is_doubted: AtomicBool,
    /// Held by the one caller that is looking.
    last_look: tokio::sync::Mutex<Option<(Instant, Result<Url, Problem>)>>,
}

impl Discovery {
    pub fn new(client: reqwest::Client, settings: ExchangeSettings, allow_insecure: bool) -> Self {
        Self {
            client,
            settings,
            allow_insecure,
            known: Mutex::default(),
            is_doubted: AtomicBool::default(),
            last_look: Default::default(),
        }
    }

    pub async fn endpoint(&self, deadline: Instant) -> Result<Url, Problem> {
        if let Some(endpoint) = &self.settings.token_url {
            return Ok(endpoint.value.clone());
        }
        let (asked_at, known) = (Instant::now(), self.known.lock().clone());
        let mut last_look = match (self.last_look.try_lock(), &known) {
            (Ok(last_look), _) => last_look,
            (Err(_), Some(endpoint)) => return Ok(endpoint.clone()),
            (Err(_), None) => self.last_look.lock().await,
        };
        if let Some((ended, outcome)) = &*last_look {
            let holds_for = match outcome {
                Ok(_) if self.is_doubted.load(Relaxed) => DOUBTED_AFTER,
                Ok(_) => TRUSTED_FOR,
                // Only for the callers that waited for it.
                Err(_) => Duration::ZERO,
            };
            if asked_at < *ended + holds_for {
                return outcome.clone();
            }
        }
        let outcome = match (self.look(known.is_some(), deadline).await, known) {
            (Err(problem), Some(endpoint)) => {
                tracing::warn!(%problem, "discovery failed; keeping the known token endpoint");
                Ok(endpoint)
            }
            (outcome, _) => outcome,
        };
        self.is_doubted.store(false, Relaxed);
        *self.known.lock() = outcome.clone().ok();
        *last_look = Some((Instant::now(), outcome.clone()));
        outcome
    }

    /// The endpoint failed in a way that suggests it has moved.
    pub fn doubt(&self) {
        self.is_doubted.store(true, Relaxed);
    }

    async fn look(&self, has_endpoint: bool, mut deadline: Instant) -> Result<Url, Problem> {
        let issuer = &self.settings.issuer;
        let is_swirls = same_issuer(issuer.as_str(), DEFAULT_ISSUER);
        if has_endpoint || is_swirls {
            // There is something to fall back on, so leave time to use it.
            deadline = deadline.min(Instant::now() + self.settings.timeout / 5);
        }
        let read = |metadata: Json<'_>| self.read_endpoint(metadata);
        match fetch_metadata(&self.client, issuer, deadline, read).await {
            Ok(endpoint) => Ok(endpoint),
            Err(problem) if is_swirls && !has_endpoint => {
                tracing::info!(%problem, "using Swirls' documented token endpoint");
                issuer.join(DOCUMENTED_PATH).map_err(|_| problem)
            }
            Err(problem) => Err(problem),
        }
    }

    fn read_endpoint(&self, metadata: Json<'_>) -> Result<Url, String> {
        let issuer = &self.settings.issuer[..url::Position::AfterPath];
        let field = |name| metadata.get(name).and_then(Json::text).unwrap_or_default();
        let named = field("issuer");
        if !Url::parse(&named).is_ok_and(|named| same_issuer(named.as_str(), issuer)) {
            return Err(format!("names another issuer, {}", text::quote(&named)));
        }
        let endpoint = forms::url(&field("token_endpoint"))
            .map_err(|_| "has no HTTP address in `token_endpoint`")?;
        forms::protected(endpoint, self.allow_insecure)
            .map_err(|why| format!("has no usable `token_endpoint`: {why}"))
    }
}

pub fn same_issuer(one: &str, other: &str) -> bool {
    one.trim_end_matches('/') == other.trim_end_matches('/')
}

/// What `read` makes of an issuer's metadata: RFC 8414's, or if that is of no use, OpenID's.
/// Its error reads as the end of "The discovery document …".
pub async fn fetch_metadata<T>(
    client: &reqwest::Client,
    issuer: &Url,
    deadline: Instant,
    read: impl Fn(Json<'_>) -> Result<T, String>,
) -> Result<T, Problem> {
    let path = issuer.path().trim_end_matches('/');
    let oauth = format!("/.well-known/oauth-authorization-server{path}");
    let openid = format!("{path}/.well-known/openid-configuration");
    // A firewall may drop what it does not know, so the first must leave time for the second.
    let halfway = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
    let first = match fetch_document(client, issuer, oauth, halfway, &read).await {
        Ok(found) => return Ok(found),
        Err(miss) if miss.holds_for_host => return Err(miss.problem),
        Err(miss) => miss,
    };
    let second = fetch_document(client, issuer, openid, deadline, &read).await;
    second.map_err(|second| Problem {
        cause: format!("{}. {}", first.problem.cause, second.problem.cause),
        ..second.problem
    })
}

struct Miss {
    problem: Problem,
    /// Whether the other address would fare no better, or must not be asked yet.
    holds_for_host: bool,
}

async fn fetch_document<T>(
    client: &reqwest::Client,
    issuer: &Url,
    path: String,
    deadline: Instant,
    read: impl Fn(Json<'_>) -> Result<T, String>,
) -> Result<T, Miss> {
    let mut url = issuer.clone();
    url.set_path(&path);
    let address = display_url(&url);
    let request = client
        .get(url)
        .header(http::header::ACCEPT, "application/json");
    let reply = net::fetch(request, deadline).await.map_err(|error| {
        let server = format!("discovery at {address}");
        Miss {
            problem: error.problem(Code::ExchangeUnavailable, &server, "exchange.issuer"),
            holds_for_host: !error.was_sent(),
        }
    })?;
    let found = match reply.json().filter(|json| json.is_object()) {
        _ if !reply.status.is_success() => Err(format!("answered {}", reply.status)),
        Some(metadata) => read(metadata),
        None => Err(format!("is {}", reply.describe_body())),
    };
    found.map_err(|why| {
        let cause = format!("The discovery document at {address} {why}");
        let problem = Code::ExchangeUnavailable.because(cause, FIX);
        Miss {
            problem: problem.with_retry_after(reply.retry_after),
            holds_for_host: reply.retry_after.is_some()
                && matches!(reply.status.as_u16(), 429 | 503),
        }
    })
}
