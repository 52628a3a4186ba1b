//! The proxy's own errors, in the shape that the Swirls SDK turns into a typed error.

use http::header::{ALLOW, CACHE_CONTROL, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;

use crate::base::headers::{self, PROXY_ERROR};
use crate::base::problem::{Code, Problem};

/// What RFC 6749 bars from an `error_description`, besides all that is not ASCII.
const BARRED: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');

pub fn response(problem: &Problem) -> Response<String> {
    let mut body = json!({"json": {
        "defined": false,
        "code": problem.code.name(),
        "status": problem.status.as_u16(),
        "message": problem.to_string(),
    }});
    if let Some(reason) = problem.reason {
        body["json"]["data"] = json!({"reason": reason});
    }
    respond(problem, problem.status, body.to_string())
}

/// As RFC 6749 has it, where a 401 would be about the client.
pub fn oauth_response(problem: &Problem) -> Response<String> {
    let (status, error) = match (problem.code, problem.status) {
        (_, outage) if outage.is_server_error() => {
            (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable")
        }
        (_, StatusCode::FORBIDDEN) => (StatusCode::FORBIDDEN, "access_denied"),
        (Code::GrantEnded, _) => (StatusCode::BAD_REQUEST, "invalid_grant"),
        (_, StatusCode::UNAUTHORIZED) => (StatusCode::BAD_REQUEST, "invalid_request"),
        (_, status) => (status, "invalid_request"),
    };
    let error = problem.oauth_error.unwrap_or(error);
    let description = utf8_percent_encode(&problem.to_string(), BARRED).to_string();
    let mut body = json!({"error": error, "error_description": description});
    if let Some(reason) = problem.reason {
        body["reason"] = reason.into();
    }
    respond(problem, status, body.to_string())
}

pub(super) fn respond(problem: &Problem, status: StatusCode, body: String) -> Response<String> {
    let mut response = headers::respond(status, "application/json", body);
    let headers = response.headers_mut();
    let fixed = HeaderValue::from_static;
    headers.insert(PROXY_ERROR, fixed(problem.code.name()));
    headers.insert(CACHE_CONTROL, fixed("no-store"));
    match status {
        StatusCode::UNAUTHORIZED if problem.code != Code::UserTokenRequired => {
            headers.insert(WWW_AUTHENTICATE, fixed(r#"Bearer error="invalid_token""#))
        }
        StatusCode::UNAUTHORIZED => headers.insert(WWW_AUTHENTICATE, fixed("Bearer")),
        StatusCode::METHOD_NOT_ALLOWED => {
            headers.insert(ALLOW, fixed("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"))
        }
        StatusCode::TOO_MANY_REQUESTS if problem.retry_after.is_none() => None,
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            let seconds = problem.retry_after.unwrap_or_default().as_secs_f64().ceil() as u64;
            headers.insert(RETRY_AFTER, seconds.max(1).into())
        }
        _ => None,
    };
    response
}
