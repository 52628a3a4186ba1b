//! Refuses calls that come from a web page, or that could show the token or send it elsewhere.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use http::header::{CONTENT_LENGTH, HOST, ORIGIN, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, StatusCode, Version};

use crate::base::host;
use crate::base::problem::{Code, Problem};
use crate::base::text::quote;
use crate::config::{GuardSettings, Listen};
use crate::wire::http1::{RequestHeader, asks_for_websocket};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// TRACE and TRACK echo the request with its token; CONNECT opens a tunnel.
const REFUSED_METHODS: &[&str] = &["TRACE", "TRACK", "CONNECT"];

pub struct Guard {
    settings: GuardSettings,
    /// With the real port in place of 0.
    address: Listen,
}

impl Guard {
    pub fn new(settings: GuardSettings, address: Listen) -> Self {
        Self { settings, address }
    }

    pub fn check(&self, request: &RequestHeader) -> Result<(), Problem> {
        let method = request.method.as_str();
        let is_it = |refused: &&str| refused.eq_ignore_ascii_case(method);
        if REFUSED_METHODS.iter().any(is_it) {
            let cause = format!("The method {method} is never forwarded");
            let fix = "Call the proxy as the API itself, not as an HTTP proxy";
            let problem = Code::RequestRefused.because(cause, fix);
            return Err(problem.with_status(StatusCode::METHOD_NOT_ALLOWED));
        }
        self.check_destination(request)?;
        self.check_caller(request)?;
        check_framing(request)
    }

    fn check_destination(&self, request: &RequestHeader) -> Result<(), Problem> {
        let malformed =
            |cause| Code::RequestRefused.because(cause, "Send a path, and a Host header");
        let authority = match request.raw_path() {
            _ if !request.raw_path_is_utf8() => return Err(malformed("The target is not UTF-8")),
            // No browser reaches a unix socket, and its clients put any name in `Host`.
            [b'/', ..] if matches!(self.address, Listen::Unix(_)) => return Ok(()),
            [b'/', ..] => match request.headers.get(HOST) {
                Some(host) => host.as_bytes(),
                None if request.version == Version::HTTP_10 => return Ok(()),
                None => return Err(malformed("The request has no Host")),
            },
            absolute => {
                let named = absolute_authority(absolute);
                return self
                    .check_absolute(named.ok_or_else(|| malformed("The target is not a path"))?);
            }
        };
        let host = host::of_authority(str::from_utf8(authority).unwrap_or_default());
        if host::is_loopback(host) || self.lists(host) || self.lists("*") {
            return Ok(());
        }
        Err(misaddressed(host))
    }

    /// A client that takes us for a forward proxy means another server, unless it names us exactly.
    fn check_absolute(&self, authority: &[u8]) -> Result<(), Problem> {
        let authority = str::from_utf8(authority).unwrap_or_default();
        let host = host::of_authority(authority);
        let port = authority.parse::<Authority>().ok();
        let port = port.map(|authority| authority.port_u16().unwrap_or(80));
        let is_ours = match self.address {
            Listen::Ip(own) => {
                let is_own = |ip: IpAddr| {
                    ip == own.ip() || ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST
                };
                let is_own =
                    host.parse().is_ok_and(is_own) || host.eq_ignore_ascii_case("localhost");
                (is_own || self.lists(host)) && port == Some(own.port())
            }
            _ => host.eq_ignore_ascii_case("localhost") && port == Some(80),
        };
        match is_ours {
            true => Ok(()),
            false => Err(Problem {
                fix: "Call the proxy as the API itself, not as an HTTP proxy: unset HTTP_PROXY"
                    .into(),
                ..misaddressed(authority)
            }),
        }
    }

    fn lists(&self, host: &str) -> bool {
        let mut listed = self.settings.allowed_hosts.iter();
        listed.any(|name| name.eq_ignore_ascii_case(host))
    }

    /// Some WebSocket clients give the address that they call as their origin. A browser can't set
    /// `Host`, so no page of another origin can make the two agree.
    fn is_own_origin(&self, request: &RequestHeader, origin: &HeaderValue) -> bool {
        let called = request.headers.get(HOST).map(HeaderValue::to_str);
        let origin = absolute_authority(origin.as_bytes());
        let (Some(Ok(called)), Some(origin)) = (called, origin) else {
            return false;
        };
        let host = host::of_authority(called);
        asks_for_websocket(request)
            && origin.eq_ignore_ascii_case(called.as_bytes())
            && (host::is_loopback(host) || self.lists(host))
    }

    fn check_caller(&self, request: &RequestHeader) -> Result<(), Problem> {
        let headers = &request.headers;
        // `none` is an address that the user typed.
        let is_from_a_site = |site: &HeaderValue| site != "none";
        if (headers.get_all(ORIGIN).iter()).any(|origin| !self.is_own_origin(request, origin))
            || headers.get_all(SEC_FETCH_SITE).iter().any(is_from_a_site)
        {
            return Err(Code::CallerRefused.because(
                "The call has Origin or Sec-Fetch-Site, so it comes from a web page",
                "Call from your server's code, without those headers",
            ));
        }
        match &self.settings.required_header {
            // Its name stays out of the answer, or an agent could simply add it.
            Some(name) if !headers.contains_key(name) => Err(Code::CallerRefused.because(
                "The call lacks the header that guard.required_header names",
                "Have the app's own client send it",
            )),
            _ => Ok(()),
        }
    }
}

fn misaddressed(to: &str) -> Problem {
    Code::CallerRefused.because(
        format!(
            "The call is addressed to {}, which is not a name of the proxy",
            quote(to)
        ),
        "Call it at localhost, or add the name to guard.allowed_hosts",
    )
}

fn absolute_authority(target: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = target.split_at_checked("http://".len())?;
    let authority = rest.split(|byte| b"/?".contains(byte)).next();
    authority.filter(|_| scheme.eq_ignore_ascii_case(b"http://"))
}

/// Pingora takes a few more spellings, which the upstream might read in another way.
fn check_framing(request: &RequestHeader) -> Result<(), Problem> {
    let is_plain = |name, is_valid: fn(&[u8]) -> bool| {
        let mut values = request.headers.get_all(name).iter();
        let first = values.next();
        first.is_none_or(|value| is_valid(value.as_bytes())) && values.next().is_none()
    };
    let is_digits = |length: &[u8]| length.iter().all(u8::is_ascii_digit);
    let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
    if is_plain(CONTENT_LENGTH, is_digits) && is_plain(TRANSFER_ENCODING, is_chunked) {
        return Ok(());
    }
    Err(Code::RequestRefused.because(
        "The length of the request's body is ambiguous",
        "Send one Content-Length, or Transfer-Encoding: chunked alone",
    ))
}
