//! All that the sandbox knows and remembers. Each store forgets its oldest entry when it is full.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Instant, SystemTime};

use axum::http::StatusCode;
use lru::LruCache;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::keys::Keys;
use super::runs::{Run, Script};
use super::settings::Settings;

/// For every name that a caller chooses and the sandbox keeps.
pub const MAX_NAME: usize = 256;
const MAX_TOKENS: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();
const MAX_SCRIPTS: NonZeroUsize = NonZeroUsize::new(100).unwrap();
const MAX_RUNS: NonZeroUsize = NonZeroUsize::new(1_000).unwrap();
const MAX_SESSIONS: NonZeroUsize = NonZeroUsize::new(1_000).unwrap();
const MAX_ENTRIES: usize = 10_000;

pub type Shared = axum::extract::State<Arc<World>>;

pub struct World {
    pub settings: Settings,
    /// The `iss` of the identity provider's JWTs.
    pub issuer: String,
    pub keys: Keys,
    pub tokens: Mutex<LruCache<String, Token>>,
    pub tokens_issued: AtomicU64,
    pub scripts: Mutex<LruCache<String, Arc<Script>>>,
    pub runs: Mutex<LruCache<String, Run>>,
    pub sessions: Mutex<LruCache<String, Session>>,
    pub trail: Mutex<VecDeque<Value>>,
}

#[derive(Clone)]
pub struct Token {
    pub subject: String,
    /// Counts from 1, so that the trail can tell tokens apart without holding one.
    pub number: u64,
    pub ends: Instant,
}

#[derive(Clone, Default)]
pub struct Session {
    pub owner: String,
    pub title: Option<String>,
    pub updated_at: String,
    /// Of the last turn.
    pub messages: Vec<Value>,
    /// Each is due at a fixed time, so a reply goes on and can be resumed with no task behind it.
    pub events: Vec<(tokio::time::Instant, String)>,
}

impl World {
    pub fn new(settings: Settings, keys: Keys, url: &str) -> Self {
        Self {
            issuer: format!("{}/idp", settings.public_url.as_deref().unwrap_or(url)),
            settings,
            keys,
            tokens: LruCache::new(MAX_TOKENS).into(),
            tokens_issued: AtomicU64::new(0),
            scripts: LruCache::new(MAX_SCRIPTS).into(),
            runs: LruCache::new(MAX_RUNS).into(),
            sessions: LruCache::new(MAX_SESSIONS).into(),
            trail: Mutex::default(),
        }
    }

    pub fn script(&self, workflow: &Value) -> Arc<Script> {
        let id = clipped(workflow.as_str().unwrap_or_default());
        self.scripts.lock().peek(&id).cloned().unwrap_or_default()
    }

    /// `token` is the number of the access token that was issued or shown.
    pub fn record(&self, who: Option<&str>, action: &str, status: StatusCode, token: Option<u64>) {
        let mut trail = self.trail.lock();
        if trail.len() == MAX_ENTRIES {
            trail.pop_front();
        }
        let (time, action, status) = (timestamp(), clipped(action), status.as_u16());
        trail.push_back(
            json!({"time": time, "subject": who, "action": action, "status": status, "token": token}),
        );
    }
}

/// It need not withstand guessing, since the sandbox signs a JWT of any name for whoever asks.
pub fn new_id(prefix: &str) -> String {
    format!("{prefix}_{:016x}", fastrand::u64(..))
}

pub fn timestamp() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}

/// As much of a caller's text as the sandbox is willing to keep.
pub fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_NAME)].to_owned()
}
