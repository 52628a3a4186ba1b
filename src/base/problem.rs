//! What went wrong with a call: one type for replies, logs, metrics and `doctor`.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

macro_rules! codes {
    ($($variant:ident = $name:literal, $status:ident;)*) => {
        /// The stable name of a failure.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant),* }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            fn status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$status),* }
            }
        }
    };
}

codes! {
    SourceUnavailable = "SOURCE_UNAVAILABLE", SERVICE_UNAVAILABLE;
    ExchangeRejected = "EXCHANGE_REJECTED", BAD_GATEWAY;
    ExchangeUnavailable = "EXCHANGE_UNAVAILABLE", SERVICE_UNAVAILABLE;
    UserTokenRequired = "USER_TOKEN_REQUIRED", UNAUTHORIZED;
    UserTokenExpired = "USER_TOKEN_EXPIRED", UNAUTHORIZED;
    UserTokenRejected = "USER_TOKEN_REJECTED", UNAUTHORIZED;
    GrantEnded = "GRANT_ENDED", UNAUTHORIZED;
    LimitReached = "LIMIT_REACHED", TOO_MANY_REQUESTS;
    PolicyDenied = "POLICY_DENIED", FORBIDDEN;
    CallerRefused = "CALLER_REFUSED", FORBIDDEN;
    RequestRefused = "REQUEST_REFUSED", BAD_REQUEST;
    UpstreamUnreachable = "UPSTREAM_UNREACHABLE", BAD_GATEWAY;
    UpstreamInterrupted = "UPSTREAM_INTERRUPTED", BAD_GATEWAY;
    UpstreamTimeout = "UPSTREAM_TIMEOUT", GATEWAY_TIMEOUT;
}

impl Code {
    /// `cause` and `fix` are sentences without their full stops, and hold no credential.
    pub fn because(self, cause: impl Into<String>, fix: impl Into<String>) -> Problem {
        Problem {
            code: self,
            status: self.status(),
            cause: cause.into(),
            fix: fix.into(),
            retry_after: None,
            oauth_error: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub code: Code,
    pub status: StatusCode,
    pub cause: String,
    pub fix: String,
    /// How long nobody should try again.
    pub retry_after: Option<Duration>,
    /// Where OAuth has a more exact name for it than its code implies.
    pub oauth_error: Option<&'static str>,
}

impl Problem {
    /// The proxy has no room for it just now.
    pub fn busy(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        (Code::RequestRefused.because(cause, fix)).with_status(StatusCode::SERVICE_UNAVAILABLE)
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with_oauth_error(self, name: &'static str) -> Self {
        Self {
            oauth_error: Some(name),
            ..self
        }
    }

    pub fn with_retry_after(self, retry_after: Option<Duration>) -> Self {
        Self {
            retry_after,
            ..self
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}.", self.cause, self.fix)
    }
}
