//! The headers that are the proxy's own, and those that change what a call is.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

/// Marks an answer as the proxy's, and not the upstream's.
pub const PROXY_ERROR: HeaderName = HeaderName::from_static("swirls-proxy-error");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("swirls-proxy-request-id");
pub const SUBJECT_TOKEN: HeaderName = HeaderName::from_static("swirls-subject-token");

const DISGUISES: &[&str] = &[
    "x-orpc-batch",
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-url",
    "x-rewrite-url",
];

/// A header with which what runs need not be what the method and path say.
pub fn disguise(headers: &HeaderMap) -> Option<&str> {
    let mut names = headers.keys().map(HeaderName::as_str);
    names.find(|name| name.starts_with("x-") && DISGUISES.contains(name))
}

pub fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let content_type = HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

pub fn content_length(headers: &HeaderMap) -> Option<usize> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}
