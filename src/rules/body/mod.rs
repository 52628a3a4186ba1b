//! Reads named fields from a call's JSON as it passes, for the policy's conditions and for receipts.

mod json;
mod picker;
#[cfg(test)]
mod tests;

use http::header::{CONNECTION, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, Method};

pub use json::{Invalid, MAX_DEPTH};
pub use picker::{Envelope, Found, MAX_ITEMS, Picked, Picker};

/// Why a server might take a message's input from anywhere but its body, read as JSON.
pub fn why_not_json(headers: &HeaderMap) -> Option<&'static str> {
    let mut types = headers.get_all(CONTENT_TYPE).iter();
    let (Some(content_type), None) = (types.next(), types.next()) else {
        return Some("does not have one Content-Type");
    };
    // In lower case only: oRPC takes any other spelling for a file.
    let parameters = content_type.as_bytes().strip_prefix(b"application/json");
    let is_json = parameters.is_some_and(|parameters| {
        let parameters = parameters.iter().filter(|byte| !b" \t\"".contains(byte));
        let parameters = parameters.map(u8::to_ascii_lowercase);
        (["", ";charset=utf-8", ";charset=utf8"].iter())
            .any(|known| parameters.clone().eq(known.bytes()))
    });
    if !is_json {
        Some("has a Content-Type other than application/json in UTF-8")
    } else if headers.contains_key(CONTENT_DISPOSITION) {
        Some("has a Content-Disposition")
    } else {
        None
    }
}

/// As [`why_not_json`], but oRPC takes a body with no type for JSON.
pub fn why_untold(headers: &HeaderMap) -> Option<&'static str> {
    let is_typed = headers.contains_key(CONTENT_TYPE) || headers.contains_key(CONTENT_DISPOSITION);
    why_not_json(headers).filter(|_| is_typed)
}

pub fn is_multipart(headers: &HeaderMap) -> bool {
    let types = Vec::from_iter(headers.get_all(CONTENT_TYPE));
    matches!(types[..], [only] if only.as_bytes().starts_with(b"multipart/form-data"))
        && !headers.contains_key(CONTENT_DISPOSITION)
}

/// Why a call's input might not be what its body holds.
pub fn why_not_in_body(
    request: &Parts,
    envelope: Envelope,
    has_body: bool,
) -> Option<&'static str> {
    let has_data = |query: &str| {
        let mut pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.any(|(name, _)| name.trim_start_matches('?') == "data")
    };
    if envelope == Envelope::Rpc && request.uri.query().is_some_and(has_data) {
        Some("has `data` in its query")
    } else if has_body && matches!(request.method, Method::GET | Method::HEAD) {
        Some("is a GET or HEAD with a body")
    } else if has_body && request.headers.contains_key(CONTENT_ENCODING) {
        // A server may not undo it, and the same bytes can be both JSON and deflate.
        Some("has a Content-Encoding")
    } else if has_body && drops_a_content_header(request) {
        Some("names a Content- header in Connection")
    } else if request.headers.contains_key("x-orpc-batch") {
        Some("is a batch")
    } else {
        None
    }
}

/// What `Connection` names is not forwarded, so the server would see other headers than we did.
fn drops_a_content_header(request: &Parts) -> bool {
    request.headers.get_all(CONNECTION).iter().any(|names| {
        let mut starts = names.as_bytes().windows("content-".len());
        starts.any(|start| start.eq_ignore_ascii_case(b"content-"))
    })
}
