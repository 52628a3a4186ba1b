//! What went wrong: with a call, in one type for replies, logs, metrics and `doctor`; or with a command.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

use super::shares::Use;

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
    AuditUnavailable = "AUDIT_UNAVAILABLE", SERVICE_UNAVAILABLE;
    LedgerUnavailable = "LEDGER_UNAVAILABLE", SERVICE_UNAVAILABLE;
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
            lacking: None,
            reason: None,
            blames_jwt: false,
        }
    }
}

#[derive(Clone, Debug, derive_more::Display)]
#[display("{cause}. {fix}.")]
pub struct Problem {
    pub code: Code,
    pub status: StatusCode,
    pub cause: String,
    pub fix: String,
    /// How long nobody should try again.
    pub retry_after: Option<Duration>,
    /// Where OAuth has a more exact name for it than its code implies.
    pub oauth_error: Option<&'static str>,
    /// What the caller's share had no more of.
    pub lacking: Option<Use>,
    /// Why a handle ended.
    pub reason: Option<&'static str>,
    /// An exchange failed for its JWT, and not for an outage, the settings or the clocks.
    pub blames_jwt: bool,
}

impl Problem {
    /// The proxy has no room for it just now.
    pub fn busy(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        (Code::RequestRefused.because(cause, fix)).with_status(StatusCode::SERVICE_UNAVAILABLE)
    }

    pub fn no_room(lacking: Use) -> Self {
        let (what, fix) = match lacking {
            Use::Connections => ("connections", "Reuse or close connections"),
            Use::Calls => ("open calls", "Let some of them end first"),
            Use::Heads => ("memory for large heads", "Send fewer or smaller headers"),
            Use::Counts => ("memory for counts", "Give limits shorter periods"),
            Use::Grants => ("memory for grants", "Revoke those whose tasks are done"),
            Use::Trail => ("memory for the trail", "Let some calls end first"),
            _ => ("memory for bodies that it must read", "Send fewer at once"),
        };
        let cause = format!("The proxy has no more {what} for this caller just now");
        Self {
            lacking: Some(lacking),
            ..Self::busy(cause, format!("{fix}, or raise max_connections"))
        }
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

/// Why a command could not run, with the exit status that tells who has to act.
pub struct Fatal(pub u8, pub String);

impl Fatal {
    pub fn settings(message: impl fmt::Display) -> Self {
        Self(2, message.to_string())
    }

    pub fn runtime(message: impl fmt::Display) -> Self {
        Self(1, message.to_string())
    }
}

impl From<std::io::Error> for Fatal {
    fn from(error: std::io::Error) -> Self {
        Self::runtime(error)
    }
}
