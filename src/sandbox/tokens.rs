//! The opaque access tokens that have been issued.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::Query;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::recent::Recent;
use super::{Shared, keys};

/// Past this the oldest token is forgotten, which a client sees as a revocation.
const MAX_TOKENS: usize = 50_000;

#[derive(Default)]
pub(super) struct Tokens {
    grants: Mutex<Recent<Grant, MAX_TOKENS>>,
    issued: AtomicU64,
}

/// What a token stands for.
#[derive(Clone)]
pub(super) struct Grant {
    pub(super) subject: String,
    /// Counts from 1, so that the trail can tell tokens apart without holding one.
    pub(super) number: u64,
    issued_at: Instant,
    lifetime: Duration,
}

impl Grant {
    pub(super) fn has_expired(&self) -> bool {
        self.issued_at.elapsed() >= self.lifetime
    }
}

impl Tokens {
    /// Returns the token and its number.
    pub(super) fn issue(
        &self,
        subject: &str,
        lifetime: Duration,
    ) -> Result<(String, u64), keys::Error> {
        let random = BASE64_URL_SAFE_NO_PAD.encode(keys::random_bytes()?);
        let token = format!("sbx_{random}");
        let number = self.issued.fetch_add(1, Ordering::Relaxed) + 1;
        let grant = Grant {
            subject: subject.to_owned(),
            number,
            issued_at: Instant::now(),
            lifetime,
        };
        self.grants.lock().insert(token.clone(), grant);
        Ok((token, number))
    }

    pub(super) fn find(&self, token: &str) -> Option<Grant> {
        self.grants.lock().get(token).cloned()
    }
}

// A misspelt filter must not revoke everyone's tokens.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Whose {
    sub: Option<String>,
}

pub(super) async fn revoke(world: Shared, Query(whose): Query<Whose>) -> Json<Value> {
    let revoked = world.tokens.grants.lock().remove_where(|grant| {
        !grant.has_expired() && whose.sub.as_ref().is_none_or(|sub| *sub == grant.subject)
    });
    Json(json!({"revoked": revoked}))
}
