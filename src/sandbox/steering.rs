//! The routes by which a test sees what happened, and revokes tokens.

use std::collections::VecDeque;
use std::time::Instant;

use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::world::{Entry, Shared};

pub async fn trail(world: Shared) -> Json<VecDeque<Entry>> {
    Json(world.trail.lock().clone())
}

pub async fn clear_trail(world: Shared) -> StatusCode {
    world.trail.lock().clear();
    StatusCode::NO_CONTENT
}

// A misspelt filter must not revoke everyone's tokens.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Whose {
    sub: Option<String>,
}

pub async fn revoke(world: Shared, Query(whose): Query<Whose>) -> Json<Value> {
    let mut revoked = 0;
    for (_, token) in world.tokens.lock().iter_mut() {
        let is_meant = whose.sub.as_ref().is_none_or(|sub| *sub == token.subject);
        if is_meant && !token.is_revoked && Instant::now() < token.ends {
            token.is_revoked = true;
            revoked += 1;
        }
    }
    Json(json!({"revoked": revoked}))
}
