//! The only changes that the proxy makes to a message: all are in its head.

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, DATE, HOST, LOCATION, ORIGIN,
    PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, SET_COOKIE, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use url::{Position, Url};

use crate::base::headers::{PROXY_ERROR, REQUEST_ID, SUBJECT_TOKEN};
use crate::base::secret::Bearer;
use crate::wire::http1::{
    Name, RequestHeader, ResponseHeader, items, reply_fields, request_fields,
};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub struct Heads {
    pub url: Url,
    pub host: HeaderValue,
    authority: Option<Authority>,
    origin: HeaderValue,
}

impl Heads {
    pub fn new(url: Url) -> Self {
        let value = |text| HeaderValue::from_str(text).expect("a parsed URL is ASCII");
        Self {
            host: value(&url[Position::BeforeHost..Position::AfterPort]),
            authority: url[Position::BeforeHost..Position::AfterPort].parse().ok(),
            origin: value(&url[..Position::AfterPort]),
            url,
        }
    }

    /// The app's target as HTTP/2 has it, with the upstream's host.
    pub fn absolute(&self, target: &Uri) -> Option<Uri> {
        let mut parts = http::uri::Parts::default();
        parts.scheme = Some(Scheme::HTTPS);
        parts.authority = self.authority.clone();
        parts.path_and_query = target.path_and_query().cloned();
        Uri::from_parts(parts).ok()
    }

    /// Gives `add` each field that the upstream gets, but for `Host` and the framing.
    pub fn request(
        &self,
        app: &RequestHeader,
        bearer: &Bearer,
        traceparent: Option<&HeaderValue>,
        mut add: impl FnMut(Name<'_>, &HeaderValue),
    ) {
        add((&AUTHORIZATION).into(), bearer.header());
        if let Some(traceparent) = traceparent {
            add((&TRACEPARENT).into(), traceparent);
        }
        let is_hop_by_hop = hop_by_hop(&app.headers);
        for (name, value) in request_fields(app) {
            match *name.known_as {
                CONTENT_LENGTH | TRANSFER_ENCODING | HOST | AUTHORIZATION | COOKIE => {}
                // The guard lets only the proxy's own origin through.
                ORIGIN => add(name, &self.origin),
                _ if is_hop_by_hop(name.known_as) || name.known_as == SUBJECT_TOKEN => {}
                _ if traceparent.is_some() && name.known_as == TRACEPARENT => {}
                _ => add(name, value),
            }
        }
    }

    /// Gives `add` each field that the app gets, but for `Date` and the framing.
    pub fn reply(
        &self,
        upstream: &ResponseHeader,
        app: &Parts,
        bearer: &Bearer,
        mut add: impl FnMut(Name<'_>, &HeaderValue),
    ) {
        let is_hop_by_hop = hop_by_hop(&upstream.headers);
        for (name, value) in reply_fields(upstream) {
            match *name.known_as {
                CONTENT_LENGTH | TRANSFER_ENCODING | SET_COOKIE | DATE => {}
                _ if is_hop_by_hop(name.known_as)
                    || [PROXY_ERROR, REQUEST_ID].contains(name.known_as) => {}
                _ if bearer.is_echoed_in(value.as_bytes())
                    || bearer.is_echoed_in(name.spelling()) => {}
                LOCATION => add(
                    name,
                    self.through_proxy(value, app).as_ref().unwrap_or(value),
                ),
                _ => add(name, value),
            }
        }
    }

    /// An address at the upstream's own origin, moved to the name that the app called us by.
    fn through_proxy(&self, location: &HeaderValue, app: &Parts) -> Option<HeaderValue> {
        let location = str::from_utf8(location.as_bytes()).ok()?;
        let authority_start = location.find("//")? + 2;
        let authority_length = location[authority_start..].find(['/', '?', '#']);
        let end = authority_length.map_or(location.len(), |length| authority_start + length);
        let (origin, rest) = location.split_at(end);
        let named = match authority_start {
            2 => self.url.join(origin),
            _ => Url::parse(origin),
        };
        if named.ok()?.origin() != self.url.origin() {
            return None;
        }
        match app.headers.get(HOST).and_then(|host| host.to_str().ok()) {
            Some(host) => format!("http://{host}{rest}").try_into().ok(),
            None => format!("/{}", rest.trim_start_matches('/')).try_into().ok(),
        }
    }
}

/// Tells which of `headers` are meant for one connection only: the usual ones, and any that
/// `Connection` names.
fn hop_by_hop(headers: &HeaderMap) -> impl Fn(&HeaderName) -> bool {
    let connection = headers.get_all(CONNECTION);
    let names_others = connection.iter().any(|value| value != "keep-alive");
    move |name| match *name {
        CONNECTION | UPGRADE | TE | TRAILER | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE => true,
        _ if matches!(name.as_str(), "keep-alive" | "proxy-connection") => true,
        _ => {
            let mut named = connection.iter().flat_map(items);
            names_others && named.any(|item| item.eq_ignore_ascii_case(name.as_ref()))
        }
    }
}
