//! A stand-in for auth.swirls.ai: RFC 8414 discovery and the RFC 8693 exchange.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::response::Response;
use http::HeaderMap;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio_rustls::TlsAcceptor;

use super::jwt;
use super::server::{Script, Server, hang_up, reply, script};

/// One request for a token, whatever its outcome.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub at: Instant,
    pub headers: HeaderMap,
    pub form: BTreeMap<String, String>,
    /// The form's `subject_token`.
    pub jwt: String,
    /// The JWT's `sub`, if the JWT is good.
    pub subject: Option<String>,
}

pub struct TokenEndpoint {
    pub server: Server,
    pub tokens: Tokens,
    state: Arc<Mutex<State>>,
}

struct State {
    life: Duration,
    exchanges: Vec<Exchange>,
    discoveries: Vec<String>,
    on_exchange: Script<Exchange, Option<Response>>,
    on_discovery: Script<String, Option<Response>>,
}

impl TokenEndpoint {
    pub fn start(tls: Option<TlsAcceptor>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let tokens = Tokens::default();
        let state = Arc::new(Mutex::new(State {
            life: Duration::from_secs(900),
            exchanges: Vec::new(),
            discoveries: Vec::new(),
            on_exchange: script(|_| async { None }),
            on_discovery: script(|_| async { None }),
        }));
        let server = Server::start(tls, {
            let (state, tokens) = (state.clone(), tokens.clone());
            move |request: Request| {
                let (state, tokens) = (state.clone(), tokens.clone());
                async move {
                    match request.uri().path() {
                        "/oauth2/token" => exchange(request, &state, &tokens).await,
                        _ => discover(request, scheme, &state).await,
                    }
                }
            }
        });
        Self {
            server,
            tokens,
            state,
        }
    }

    /// The issuer.
    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn token_url(&self) -> String {
        format!("{}/oauth2/token", self.url())
    }

    /// How long new tokens live; 900 s at first.
    pub fn set_life(&self, seconds: u64) {
        self.state.lock().life = Duration::from_secs(seconds);
    }

    /// Runs before each exchange is answered. `None` lets the usual answer follow.
    pub fn on_exchange<F>(&self, run: impl Fn(Exchange) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Option<Response>> + Send + 'static,
    {
        self.state.lock().on_exchange = script(run);
    }

    /// The same for every other request, given its path.
    pub fn on_discovery<F>(&self, run: impl Fn(String) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Option<Response>> + Send + 'static,
    {
        self.state.lock().on_discovery = script(run);
    }

    /// Gives every exchange this answer.
    pub fn answer_with(&self, status: u16, body: impl ToString) {
        let body = body.to_string();
        self.on_exchange(move |_| std::future::ready(Some(reply(status, JSON, body.clone()))));
    }

    /// Removes the scripts.
    pub fn recover(&self) {
        self.on_exchange(|_| async { None });
        self.on_discovery(|_| async { None });
    }

    pub fn exchanges(&self) -> Vec<Exchange> {
        self.state.lock().exchanges.clone()
    }

    pub fn exchange_count(&self) -> usize {
        self.state.lock().exchanges.len()
    }

    /// The paths of all requests that were not exchanges.
    pub fn discoveries(&self) -> Vec<String> {
        self.state.lock().discoveries.clone()
    }
}

pub const JSON: &[(&str, &str)] = &[("content-type", "application/json")];

pub fn json_reply(status: u16, body: Value) -> Response {
    reply(status, JSON, body.to_string())
}

async fn discover(request: Request, scheme: &str, state: &Mutex<State>) -> Response {
    let path = request.uri().path().to_owned();
    state.lock().discoveries.push(path.clone());
    let on_discovery = state.lock().on_discovery.clone();
    if let Some(response) = on_discovery(path.clone()).await {
        return response;
    }
    if path != "/.well-known/oauth-authorization-server" {
        return reply(404, &[], "");
    }
    let issuer = format!("{scheme}://{}", request.headers()["host"].to_str().unwrap());
    let token_endpoint = format!("{issuer}/oauth2/token");
    json_reply(
        200,
        json!({ "issuer": issuer, "token_endpoint": token_endpoint }),
    )
}

async fn exchange(request: Request, state: &Mutex<State>, tokens: &Tokens) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, usize::MAX).await else {
        return hang_up();
    };
    let form: BTreeMap<_, _> = url::form_urlencoded::parse(&body).into_owned().collect();
    let jwt = form.get("subject_token").cloned().unwrap_or_default();
    let subject = jwt::verify(&jwt).and_then(|claims| Some(claims["sub"].as_str()?.to_owned()));
    let exchange = Exchange {
        at: Instant::now(),
        headers: head.headers,
        form,
        jwt,
        subject: subject.clone(),
    };
    state.lock().exchanges.push(exchange.clone());
    let on_exchange = state.lock().on_exchange.clone();
    if let Some(response) = on_exchange(exchange).await {
        return response;
    }
    let Some(subject) = subject else {
        return json_reply(400, json!({ "error": "invalid_grant" }));
    };
    let life = state.lock().life;
    let token = tokens.issue(&subject, life);
    json_reply(
        200,
        json!({ "access_token": token, "expires_in": life.as_secs() }),
    )
}

/// The access tokens that were issued, shared with the upstream.
#[derive(Clone, Default)]
pub struct Tokens(Arc<Mutex<HashMap<String, Grant>>>);

struct Grant {
    subject: String,
    ends: Instant,
}

impl Tokens {
    pub fn issue(&self, subject: &str, life: Duration) -> String {
        let token = format!("swat_{:032x}", fastrand::u128(..));
        let (subject, ends) = (subject.to_owned(), Instant::now() + life);
        self.0.lock().insert(token.clone(), Grant { subject, ends });
        token
    }

    /// Whose token this is, unless it is unknown, expired or revoked.
    pub fn subject_of(&self, token: &str) -> Option<String> {
        let grants = self.0.lock();
        let grant = grants.get(token)?;
        (Instant::now() < grant.ends).then(|| grant.subject.clone())
    }

    pub fn revoke_all(&self) {
        let now = Instant::now();
        for grant in self.0.lock().values_mut() {
            grant.ends = now;
        }
    }

    /// Every token so far, live or not.
    pub fn all(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}
