//! What can be wrong with a JWT, and the fix for each.

use std::time::SystemTime;

use crate::base::clock;
use crate::base::problem::{Code, Problem};

pub const MAX_JWT_BYTES: usize = 32 * 1024;

/// Why a JWT is not worth an exchange. Each reads as the end of "The JWT …".
#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display)]
pub enum Flaw {
    #[display("is empty")]
    Empty,
    #[display("is larger than the limit of {} KiB", MAX_JWT_BYTES / 1024)]
    TooLarge,
    #[display("is an API key, not a JWT")]
    ApiKey,
    #[display("is not a JWT")]
    NotAJwt,
    #[display("has an ambiguous issuer")]
    AmbiguousIssuer,
    #[display("is unsigned")]
    Unsigned,
    #[display("expired at {}", clock::rfc3339(*_0))]
    Expired(SystemTime),
    #[display("has the wrong audience: its `aud` is {found}, not {wanted}")]
    Audience { found: String, wanted: String },
}

impl Flaw {
    /// `whose` names the JWT, as in "The user's JWT".
    pub fn problem(&self, code: Code, whose: &str) -> Problem {
        let fix = match self {
            Self::Empty | Self::TooLarge | Self::NotAJwt => {
                "Supply one whole JWT from your identity provider, and nothing else: three parts \
                 in base64url, joined by dots"
            }
            Self::AmbiguousIssuer => "Have your identity provider write `iss` once, in lower case",
            Self::ApiKey => "Supply a JWT from your identity provider instead",
            Self::Unsigned => "Have your identity provider sign it with RS256 or ES256",
            Self::Expired(_) => "Supply a fresh one; if it is fresh, correct this machine's clock",
            Self::Audience { .. } => {
                "Have your identity provider put that audience in `aud`, or correct source.audience"
            }
        };
        code.because(format!("{whose} {self}"), fix)
    }
}
