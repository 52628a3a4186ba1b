//! What every provider's stand-in shares: a record of requests, and scripted failures.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use serde_json::Value;

use crate::support::Server;

#[derive(Clone, Debug)]
pub struct Fetch {
    pub at: Instant,
    pub method: String,
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Fetch {
    pub fn is(&self, method: &str, path: &str) -> bool {
        self.method == method && self.path == path
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// The body, or null unless it is JSON and declared as such.
    pub fn json(&self) -> Value {
        let is_json = self.header("content-type") == Some("application/json");
        let body = serde_json::from_slice(&self.body).ok();
        body.filter(|_| is_json).unwrap_or_default()
    }
}

pub struct Provider {
    server: Server,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    fetches: Vec<Fetch>,
    scripted: VecDeque<Response>,
}

impl Provider {
    pub fn start(rules: impl Fn(&Fetch) -> Response + Send + Sync + 'static) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let (shared, rules) = (state.clone(), Arc::new(rules));
        let server = Server::start(None, move |request: Request| {
            let (state, rules) = (shared.clone(), rules.clone());
            async move {
                let (head, body) = request.into_parts();
                let query = head.uri.query().unwrap_or_default().as_bytes();
                let fetch = Fetch {
                    at: Instant::now(),
                    method: head.method.to_string(),
                    path: head.uri.path().to_owned(),
                    query: url::form_urlencoded::parse(query).into_owned().collect(),
                    headers: head.headers,
                    body: (axum::body::to_bytes(body, usize::MAX).await).unwrap_or_default(),
                };
                let mut state = state.lock();
                state.fetches.push(fetch.clone());
                state.scripted.pop_front().unwrap_or_else(|| rules(&fetch))
            }
        });
        Self { server, state }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    /// Gives the next request this answer, whatever it asks.
    pub fn answer_once(&self, response: Response) {
        self.state.lock().scripted.push_back(response);
    }

    pub fn fetches(&self) -> Vec<Fetch> {
        self.state.lock().fetches.clone()
    }
}
