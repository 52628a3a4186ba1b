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
    let token = bearer(headers).and_then(|text| world.tokens.lock().peek(text).cloned());
    let Some(token) = token.filter(|token| !token.is_revoked) else {
        world.record(None, action, StatusCode::UNAUTHORIZED, None);
        let why = "The access token is missing, unknown or revoked";
        return Failure::Unauthorized(why).into_response();
    };
    let reply = match Instant::now() < token.ends {
        true => work(&token.subject).into_response(),
        false => Failure::Unauthorized("The access token has expired").into_response(),
    };
    let (subject, number) = (Some(&*token.subject), Some(token.number));
    world.record(subject, action, reply.status(), number);
    reply
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// An empty body is a call with no input.
pub fn parse_body(body: &[u8]) -> Result<Value, Failure> {
    if body.is_empty() {
        return Ok(Value::Null);
    }
    serde_json::from_slice(body).map_err(|_| Failure::BadRequest("The body is not JSON"))
}

/// An error in oRPC's shape, which the Swirls SDK turns into a typed one.
pub enum Failure {
    BadRequest(&'static str),
    Unauthorized(&'static str),
    NotFound(&'static str),
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, code, message) = match self {
            Self::BadRequest(why) => (StatusCode::BAD_REQUEST, "BAD_REQUEST", why),
            Self::Unauthorized(why) => (StatusCode::UNAUTHORIZED, "UNAUTHORIZED", why),
            Self::NotFound(why) => (StatusCode::NOT_FOUND, "NOT_FOUND", why),
        };
        let error =
            json!({"defined": false, "code": code, "status": status.as_u16(), "message": message});
        let challenge = (code == "UNAUTHORIZED").then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(json!({"json": error}))).into_response()
    }
}
