//! Which of its own paths a call is for.

use http::header::{ALLOW, CACHE_CONTROL, PRAGMA};
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode_str;

use super::{grant, whoami};
use crate::base::headers;
use crate::base::problem::{Code, Problem};
use crate::base::shares::Use;
use crate::call::errors;
use crate::call::proxy::Proxy;
use crate::call::record::Record;
use crate::wire::upstream::{Failure, Request};

const FOLDER: &str = ".swirls-proxy";
const SHORT_ANSWER: usize = 4 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    Token,
    Revoke,
    Whoami,
    Unknown,
}

impl Endpoint {
    /// In any spelling, and below `/api` too, since a request for a grant holds a JWT.
    pub fn at(path: &str) -> Option<Self> {
        if !path.bytes().any(|byte| matches!(byte, b'.' | b'%')) {
            return None;
        }
        let path = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
        let segments = Vec::from_iter(path.split('/').filter(|name| !matches!(*name, "" | ".")));
        Some(match segments[..] {
            [FOLDER, "token"] => Self::Token,
            [FOLDER, "revoke"] => Self::Revoke,
            [FOLDER, "whoami"] => Self::Whoami,
            _ if segments.contains(&FOLDER) => Self::Unknown,
            _ => return None,
        })
    }

    fn method(self) -> &'static str {
        match self {
            Self::Token | Self::Revoke => "POST",
            Self::Whoami | Self::Unknown => "GET",
        }
    }

    pub async fn answer(
        self,
        proxy: &Proxy,
        request: &mut Request<'_>,
        record: &mut Record<'_>,
    ) -> Result<Response<String>, Failure> {
        let refused = |status, cause: &str, fix| {
            let problem = Code::RequestRefused.because(cause, fix);
            Err(problem.with_status(status).into())
        };
        let method = self.method();
        let body = match self {
            Self::Unknown => {
                let fix = format!("Call /{FOLDER}/token, revoke or whoami, with no /api before it");
                refused(StatusCode::NOT_FOUND, "The proxy has no such path", fix)
            }
            _ if request.head().method != method => {
                let cause = &format!("This path takes only {method}");
                let fix = format!("Use {method}");
                refused(StatusCode::METHOD_NOT_ALLOWED, cause, fix)
            }
            Self::Token => grant::issue(proxy, request, record).await,
            Self::Revoke => grant::revoke(proxy, request, record).await,
            Self::Whoami => whoami::answer(proxy, request, record).await,
        };
        let body = body?.to_string();
        // It is held until its caller reads it, and a grant's values can make it long.
        if body.len() > SHORT_ANSWER && !request.app.seat.hold(Use::Bodies, body.len()) {
            return Err(Problem::no_room(Use::Bodies).into());
        }
        let mut response = headers::respond(StatusCode::OK, "application/json", body);
        response.headers_mut().extend([
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (PRAGMA, HeaderValue::from_static("no-cache")),
        ]);
        Ok(response)
    }

    /// The two that OAuth clients call fail as OAuth has it.
    pub fn error(self, problem: &Problem) -> Response<String> {
        let mut response = match self {
            Self::Token | Self::Revoke => errors::oauth_response(problem),
            Self::Whoami | Self::Unknown => errors::response(problem),
        };
        if let Some(allowed) = response.headers_mut().get_mut(ALLOW)
            && self != Self::Unknown
        {
            *allowed = HeaderValue::from_static(self.method());
        }
        response
    }
}
