//! Which protocol suits a call, where the upstream speaks both.

use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE};

use super::pool::Need;
use super::request::{Request, Unread};
use crate::base::headers::SUBJECT_TOKEN;
use crate::wire::http1::{BodyError, RequestHeader, asks_for_websocket};

/// Servers take 64 KiB of a stream in each round trip, so past this a new connection is faster.
const MAX_BODY: usize = 128 * 1024;
/// The SDK's chat adapter sends a short body in chunks. This is less than a new connection takes.
const WAIT_FOR_CHUNKS: Duration = Duration::from_millis(40);
/// Past its limits nginx ends the whole connection, and with it the other calls.
const MAX_ENCODED_HEAD: usize = 7000;
const MAX_FIELDS: usize = 100;

pub async fn need(request: &mut Request<'_>, expects_http2: bool) -> Result<Need, BodyError> {
    let head = request.head();
    if asks_for_websocket(head) {
        return Ok(Need::Http1);
    }
    // Over HTTP/2, nginx never says to continue.
    if request.awaits_continue() || is_large(head) {
        return Ok(Need::RatherHttp1);
    }
    let is_small = match request.app.body_length() {
        Some(length) => length <= MAX_BODY as u64,
        None if !expects_http2 => false,
        None => match Box::pin(request.read_whole(MAX_BODY, WAIT_FOR_CHUNKS)).await {
            Err(Unread::Cut(error)) => return Err(error),
            read => read.is_ok(),
        },
    };
    Ok(if is_small {
        Need::Any
    } else {
        Need::RatherHttp1
    })
}

fn is_large(head: &RequestHeader) -> bool {
    let target = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    let parts = || {
        (head.headers.iter())
            .filter(|(name, _)| {
                !matches!(**name, AUTHORIZATION | COOKIE) && **name != SUBJECT_TOKEN
            })
            .flat_map(|(name, value)| [name.as_ref(), value.as_bytes()])
            .chain([target.as_bytes()])
    };
    // HPACK's code takes up to four bytes for an unusual one.
    let encoded = |byte: &u8| match byte.is_ascii_alphanumeric() || b"%&-./:=_ ".contains(byte) {
        true => 1,
        false => 4,
    };
    head.headers.len() > MAX_FIELDS
        || (parts().map(<[u8]>::len).sum::<usize>() > MAX_ENCODED_HEAD / 4
            && parts().flatten().map(encoded).sum::<usize>() > MAX_ENCODED_HEAD)
}
