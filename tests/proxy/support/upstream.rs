//! A stand-in for the Swirls API. It answers 401 to a bad token, and else says who called.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use http::{HeaderMap, Version};
use parking_lot::Mutex;
use serde_json::json;
use tokio_rustls::TlsAcceptor;

use super::server::{ConnectionId, Feed, Script, Server, hang_up, reply, script, streamed};
use super::token_endpoint::{Tokens, json_reply};

/// Where the proxy tries a token after a 401.
pub const PROBED: &str = "/api/rpc/projects/listProjects";

/// One request that reached the upstream, accepted or not.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: String,
    /// Path and query.
    pub target: String,
    pub version: Version,
    /// With `:authority` as `host`.
    pub headers: HeaderMap,
    pub body: Bytes,
    pub token: Option<String>,
    /// Whose token it was; `None` means that the token was no good.
    pub subject: Option<String>,
    pub connection: usize,
}

impl Call {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

pub struct Upstream {
    pub server: Server,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    calls: Vec<Call>,
    probes: Vec<Call>,
    routes: HashMap<String, Route>,
}

#[derive(Clone)]
enum Route {
    AfterBody(Script<Call, Response>),
    AfterHead(Script<(Call, Request), Response>),
}

impl Upstream {
    pub fn start(tokens: &Tokens, tls: Option<TlsAcceptor>) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let server = Server::start(tls, {
            let (state, tokens) = (state.clone(), tokens.clone());
            move |request| answer(request, state.clone(), tokens.clone())
        });
        Self { server, state }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    /// Answers calls to `path` that have a good token, once their body is read.
    pub fn on<F>(&self, path: &str, run: impl Fn(Call) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let route = Route::AfterBody(script(run));
        self.state.lock().routes.insert(path.into(), route);
    }

    /// Answers all calls to `path` as soon as their head is read. They are recorded with no body.
    pub fn on_head<F>(&self, path: &str, run: impl Fn(Call, Request) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let route = Route::AfterHead(script(move |(call, request)| run(call, request)));
        self.state.lock().routes.insert(path.into(), route);
    }

    /// Answers one call to `path` with a body that the test feeds.
    pub fn stream(&self, path: &str, headers: &[(&str, &str)]) -> Feed {
        let (feed, body) = streamed();
        let response = Mutex::new(Some(reply(200, headers, body)));
        self.on(path, move |_| {
            std::future::ready(response.lock().take().unwrap_or_else(hang_up))
        });
        feed
    }

    /// The proxy's own calls, which `calls` leaves out.
    pub fn probes(&self) -> Vec<Call> {
        self.state.lock().probes.clone()
    }

    pub fn calls(&self) -> Vec<Call> {
        self.state.lock().calls.clone()
    }

    pub fn call_count(&self) -> usize {
        self.state.lock().calls.len()
    }

    pub fn calls_to(&self, target: &str) -> Vec<Call> {
        let mut calls = self.calls();
        calls.retain(|call| call.target == target);
        calls
    }

    #[track_caller]
    pub fn last_call(&self) -> Call {
        let call = self.state.lock().calls.last().cloned();
        call.expect("no call reached the upstream")
    }
}

impl State {
    fn record(&mut self, call: &Call) {
        let agent = call.headers.get("user-agent");
        match agent.is_some_and(|agent| agent.as_bytes().ends_with(b"(probe)")) {
            true => self.probes.push(call.clone()),
            false => self.calls.push(call.clone()),
        }
    }
}

pub fn unauthorized() -> Response {
    reply(401, &[("www-authenticate", "Bearer")], "bad token")
}

async fn answer(request: Request, state: Arc<Mutex<State>>, tokens: Tokens) -> Response {
    let token = bearer(request.headers());
    let mut call = Call {
        method: request.method().to_string(),
        target: match request.version() {
            Version::HTTP_2 => request.uri().path_and_query().unwrap().to_string(),
            _ => request.uri().to_string(),
        },
        version: request.version(),
        headers: request.headers().clone(),
        body: Bytes::new(),
        subject: token.as_deref().and_then(|token| tokens.subject_of(token)),
        token,
        connection: request.extensions().get::<ConnectionId>().unwrap().0,
    };
    if let Some(authority) = request.uri().authority() {
        call.headers
            .append("host", authority.as_str().parse().unwrap());
    }
    let route = state.lock().routes.get(request.uri().path()).cloned();
    if let Some(Route::AfterHead(run)) = route {
        state.lock().record(&call);
        return run((call, request)).await;
    }
    let Ok(body) = axum::body::to_bytes(request.into_body(), usize::MAX).await else {
        return hang_up();
    };
    call.body = body;
    state.lock().record(&call);
    match (&call.subject, route) {
        (None, _) => unauthorized(),
        (Some(_), Some(Route::AfterBody(run))) => run(call).await,
        (Some(subject), _) => json_reply(200, json!({ "json": { "subject": subject } })),
    }
}

fn bearer(headers: &HeaderMap) -> Option<String> {
    let value = headers.get("authorization")?.to_str().ok()?;
    Some(value.strip_prefix("Bearer ")?.to_owned())
}
