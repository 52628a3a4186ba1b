//! What every route of the API shares: the token check, the trail entry and the error shape.

use axum::Json;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::World;

/// Runs `work` for the token's subject, or refuses the call. Either way the trail records it.
pub(super) fn as_caller(
    world: &World,
    headers: &HeaderMap,
    action: &str,
    work: impl FnOnce(&str) -> Result<Response, Failure>,
) -> Response {
    let grant = bearer(headers).and_then(|token| world.tokens.find(token));
    let reply = match &grant {
        None => Err(Failure::unauthorized(
            "The access token is missing, unknown or revoked",
        )),
        Some(grant) if grant.has_expired() => {
            Err(Failure::unauthorized("The access token has expired"))
        }
        Some(grant) => work(&grant.subject),
    }
    .into_response();
    let grant = grant.as_ref();
    world.trail.record(
        grant.map(|grant| grant.subject.as_str()),
        action,
        reply.status(),
        grant.map(|grant| grant.number),
    );
    reply
}

pub(super) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// An empty body is a call with no input.
pub(super) fn parse_body(body: &[u8]) -> Result<Value, Failure> {
    if body.is_empty() {
        return Ok(Value::Null);
    }
    serde_json::from_slice(body).map_err(|_| Failure {
        status: StatusCode::BAD_REQUEST,
        code: "BAD_REQUEST",
        message: "The body is not JSON",
    })
}

pub(super) async fn no_route() -> Failure {
    Failure::not_found("The sandbox has no such route")
}

/// An error in oRPC's shape, which the Swirls SDK turns into a typed one.
pub(super) struct Failure {
    status: StatusCode,
    code: &'static str,
    message: &'static str,
}

impl Failure {
    fn unauthorized(message: &'static str) -> Self {
        Self {
            status: StatusCode::UNAUTHORIZED,
            code: "UNAUTHORIZED",
            message,
        }
    }

    pub(super) fn not_found(message: &'static str) -> Self {
        Self {
            status: StatusCode::NOT_FOUND,
            code: "NOT_FOUND",
            message,
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let body = json!({"json": {
            "defined": false,
            "code": self.code,
            "status": self.status.as_u16(),
            "message": self.message,
        }});
        let mut reply = (self.status, Json(body)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer");
            reply.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        reply
    }
}
