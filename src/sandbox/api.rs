//! What every route of the API shares: the token check, the trail entry and the error shape.

use std::time::Instant;

use axum::Json;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::world::World;

/// Runs `work` for the token's subject, or refuses the call. Either way the trail records it.
pub fn as_caller(
    world: &World,
    headers: &HeaderMap,
    action: &str,
    work: impl FnOnce(&str) -> Result<Response, Failure>,
) -> Response {
    let refusal = |why| Failure(StatusCode::UNAUTHORIZED, why).into_response();
    let token = bearer(headers).and_then(|text| world.tokens.lock().peek(text).cloned());
    let reply = match &token {
        None => refusal("The access token is missing, unknown or revoked"),
        Some(token) if token.ends <= Instant::now() => refusal("The access token has expired"),
        Some(token) => work(&token.subject).into_response(),
    };
    let (subject, number) = token.map(|token| (token.subject, token.number)).unzip();
    world.record(subject.as_deref(), action, reply.status(), number);
    reply
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// An empty body is a call with no input.
pub fn parse_body(body: &[u8]) -> Result<Value, Failure> {
    let body = serde_json::from_slice(if body.is_empty() { b"null" } else { body });
    body.map_err(|_| Failure(StatusCode::BAD_REQUEST, "The body is not JSON"))
}

/// An error in oRPC's shape, which the Swirls SDK turns into a typed one.
pub struct Failure(StatusCode, &'static str);

pub const fn not_found(what: &'static str) -> Failure {
    Failure(StatusCode::NOT_FOUND, what)
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        let reason = status.canonical_reason().unwrap_or_default();
        let code = reason.to_uppercase().replace(' ', "_");
        let error =
            json!({"defined": false, "code": code, "status": status.as_u16(), "message": message});
        let challenge = (code == "UNAUTHORIZED").then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(json!({"json": error}))).into_response()
    }
}
