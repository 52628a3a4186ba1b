//! Which protocol suits a call, where the upstream speaks both.

use std::time::Duration;

use http::Method;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE};

use super::pool::{Http2, Need};
use super::request::Request;
use crate::base::headers::SUBJECT_TOKEN;
use crate::base::secret::Bearer;
use crate::base::shares::Use;
use crate::wire::http1::{BodyError, RequestHeader, asks_for_websocket};

/// Servers take 64 KiB of a stream in each round trip, so past this a new connection is faster.
const MAX_BODY: usize = 128 * 1024;
/// A server that queues a call takes this much of it, and then reads no more of its connection.
const MAX_SHARED_BODY: usize = 15 * 1024;
/// The SDK's chat adapter sends a short body in chunks. This is less than a new connection takes.
const WAIT_FOR_CHUNKS: Duration = Duration::from_millis(40);
/// Under nginx's 8 KiB and HAProxy's 101 fields, with room for the few that the proxy adds.
const MAX_ENCODED_HEAD: usize = 7000;
const MAX_FIELDS: usize = 94;
const USUAL_METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];

pub async fn need(
    request: &mut Request<'_>,
    bearer: &Bearer,
    http2: Http2,
) -> Result<Need, BodyError> {
    let head = request.head();
    // Over HTTP/2, nginx never says to continue.
    if http2 == Http2::Off
        || asks_for_websocket(head)
        || request.awaits_continue()
        // A server may answer any other head by ending the connection, and so the other calls.
        || !(is_usual(head) && is_small(head, bearer))
    {
        return Ok(Need::Http1);
    }
    let length = match request.app.body_length() {
        Some(length) => length.try_into().ok(),
        None if http2 != Http2::Expected => None,
        None => {
            Box::pin(request.read_whole(Use::Copies, MAX_BODY, WAIT_FOR_CHUNKS)).await?;
            request.whole_body().map(<[u8]>::len)
        }
    };
    Ok(match length {
        Some(..=MAX_SHARED_BODY) if request.head().method == Method::GET => Need::Fast,
        Some(..=MAX_SHARED_BODY) => Need::Any,
        Some(..=MAX_BODY) => Need::Alone,
        _ => Need::Http1,
    })
}

fn is_usual(head: &RequestHeader) -> bool {
    let length = head.headers.get(CONTENT_LENGTH);
    USUAL_METHODS.contains(&head.method.as_str())
        && target(head).starts_with('/')
        && target(head).is_ascii()
        && length.is_none_or(|length| length.as_bytes().iter().all(u8::is_ascii_digit))
}

fn is_small(head: &RequestHeader, bearer: &Bearer) -> bool {
    let parts = || {
        (head.headers.iter())
            .filter(|(name, _)| !matches!(**name, AUTHORIZATION | COOKIE) && *name != SUBJECT_TOKEN)
            .flat_map(|(name, value)| [name.as_ref(), value.as_bytes()])
            .chain([target(head).as_bytes(), bearer.header().as_bytes()])
    };
    // HPACK's code takes up to four bytes for an unusual one.
    let encoded = |byte: &u8| match byte.is_ascii_alphanumeric() || b"%&-./:=_ ".contains(byte) {
        true => 1,
        false => 4,
    };
    head.headers.len() <= MAX_FIELDS
        && (parts().map(<[u8]>::len).sum::<usize>() <= MAX_ENCODED_HEAD / 4
            || parts().flatten().map(encoded).sum::<usize>() <= MAX_ENCODED_HEAD)
}

fn target(head: &RequestHeader) -> &str {
    (head.uri.path_and_query()).map_or("", |target| target.as_str())
}
