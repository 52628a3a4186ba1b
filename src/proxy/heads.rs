//! The only changes that the proxy makes to a message: all are in its head.

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, HOST, LOCATION, PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION, SET_COOKIE, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use url::{Position, Url};

use super::errors::PROXY_ERROR;
use crate::secret::Bearer;
use crate::token::SUBJECT_TOKEN;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub struct Heads {
    origin: Url,
    host: HeaderValue,
}

impl Heads {
    pub fn new(origin: Url) -> Self {
        let authority = &origin[Position::BeforeHost..Position::AfterPort];
        let host = HeaderValue::from_str(authority).expect("a parsed URL is ASCII");
        Self { origin, host }
    }

    pub fn request(
        &self,
        app: &Parts,
        bearer: &Bearer,
        traceparent: Option<HeaderValue>,
    ) -> Box<RequestHeader> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = app.method.clone();
        head.uri = app.uri.clone();
        head.headers = HeaderMap::with_capacity(app.headers.len() + 1);
        head.headers.insert(HOST, self.host.clone());
        copy_end_to_end(&app.headers, &mut head.headers, |name, _| {
            matches!(*name, HOST | AUTHORIZATION | COOKIE) || name == SUBJECT_TOKEN
        });
        // Only after the copy, so that `Connection` can't name them away.
        head.headers.insert(AUTHORIZATION, bearer.header().clone());
        if let Some(traceparent) = traceparent {
            head.headers.insert(TRACEPARENT, traceparent);
        }
        if asks_for_websocket(app) {
            add_websocket_upgrade(&mut head.headers);
        }
        Box::new(head.into())
    }

    pub fn reply(
        &self,
        upstream: &ResponseHeader,
        app: &Parts,
        bearer: &Bearer,
    ) -> Box<ResponseHeader> {
        let (mut head, ()) = Response::new(()).into_parts();
        head.status = upstream.status;
        head.headers = HeaderMap::with_capacity(upstream.headers.len() + 1);
        copy_end_to_end(&upstream.headers, &mut head.headers, |name, value| {
            name == SET_COOKIE || name == PROXY_ERROR || bearer.is_echoed_in(value.as_bytes())
        });
        if head.status.is_redirection() || head.status == StatusCode::CREATED {
            let location = head
                .headers
                .get(LOCATION)
                .and_then(|to| self.through_proxy(to, app));
            location.map(|location| head.headers.insert(LOCATION, location));
        }

        if head.status == StatusCode::SWITCHING_PROTOCOLS {
            add_websocket_upgrade(&mut head.headers);
        } else if app.version == Version::HTTP_10 {
            head.headers.remove(TRANSFER_ENCODING);
        } else if ends_by_closing(head.status, &head.headers, app) {
            // Chunked, the app's connection outlives the reply, and a cut shows.
            head.headers
                .append(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }

        let mut head = ResponseHeader::from(head);
        let reason = upstream
            .get_reason_phrase()
            .filter(|text| !bearer.is_echoed_in(text.as_bytes()));
        _ = head.set_reason_phrase(reason);
        Box::new(head)
    }

    /// An address at the upstream's own origin, moved to the name that the app called us by.
    fn through_proxy(&self, location: &HeaderValue, app: &Parts) -> Option<HeaderValue> {
        let location = str::from_utf8(location.as_bytes()).ok()?;
        let authority_start = location.find("//")? + 2;
        let authority_length = location[authority_start..].find(['/', '?', '#']);
        let end = authority_length.map_or(location.len(), |length| authority_start + length);
        let (origin, rest) = location.split_at(end);
        let named = match authority_start {
            2 => self.origin.join(origin),
            _ => Url::parse(origin),
        };
        if named.ok()?.origin() != self.origin.origin() {
            return None;
        }
        match app.headers.get(HOST).and_then(|host| host.to_str().ok()) {
            Some(host) => format!("http://{host}{rest}").try_into().ok(),
            None => format!("/{}", rest.trim_start_matches('/')).try_into().ok(),
        }
    }
}

/// Whether a reply with this head has a body whose end only the connection's close marks.
pub fn ends_by_closing(status: StatusCode, headers: &HeaderMap, request: &Parts) -> bool {
    let is_chunked = || {
        let last = headers.get_all(TRANSFER_ENCODING).iter().next_back();
        last.and_then(|codings| items(codings).last())
            .is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"))
    };
    !(headers.contains_key(CONTENT_LENGTH)
        || is_chunked()
        || request.method == Method::HEAD
        || matches!(status.as_u16(), 100..200 | 204 | 304))
}

fn copy_end_to_end(
    from: &HeaderMap,
    to: &mut HeaderMap,
    is_dropped: impl Fn(&HeaderName, &HeaderValue) -> bool,
) {
    let connection = from.get_all(CONNECTION);
    let is_usual = |item: &[u8]| {
        item.eq_ignore_ascii_case(b"keep-alive") || item.eq_ignore_ascii_case(b"close")
    };
    let names_others = connection.iter().any(|value| !is_usual(value.as_bytes()));
    let is_named = |name: &HeaderName| {
        names_others
            && connection
                .iter()
                .flat_map(items)
                .any(|item| item.eq_ignore_ascii_case(name.as_ref()))
    };
    for (name, value) in from {
        let goes_on = match *name {
            // Without these, the next hop would find the body's end elsewhere.
            CONTENT_LENGTH | TRANSFER_ENCODING => true,
            CONNECTION | UPGRADE | TE | TRAILER | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE => false,
            _ if matches!(name.as_str(), "keep-alive" | "proxy-connection") => false,
            _ => !is_dropped(name, value) && !is_named(name),
        };
        if goes_on {
            to.append(name, value.clone());
        }
    }
}

fn items(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    list.as_bytes()
        .split(|byte| *byte == b',')
        .map(<[u8]>::trim_ascii)
}

/// Any other upgrade, such as h2c, would carry calls that the proxy can't see.
fn asks_for_websocket(request: &Parts) -> bool {
    let headers = &request.headers;
    request.method == Method::GET
        && request.version == Version::HTTP_11
        && headers
            .get(UPGRADE)
            .is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && !headers.contains_key(TRANSFER_ENCODING)
        && headers
            .get(CONTENT_LENGTH)
            .is_none_or(|length| length == "0")
}

fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}
