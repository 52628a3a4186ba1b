//! The routes by which a test scripts workflows, sees what happened, and revokes tokens.

use std::collections::VecDeque;
use std::time::Instant;

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::runs::Script;
use super::world::{Shared, clipped};

pub async fn script(world: Shared, Path(id): Path<String>, script: Json<Script>) -> StatusCode {
    world.scripts.lock().put(clipped(&id), script.0.into());
    StatusCode::NO_CONTENT
}

pub async fn trail(world: Shared) -> Json<VecDeque<Value>> {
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
    let mut tokens = world.tokens.lock();
    let meant = tokens.iter().filter(|(_, token)| {
        whose.sub.as_ref().is_none_or(|sub| *sub == token.subject) && Instant::now() < token.ends
    });
    let meant = Vec::from_iter(meant.map(|(text, _)| text.clone()));
    for text in &meant {
        tokens.pop(text);
    }
    Json(json!({"revoked": meant.len()}))
}
