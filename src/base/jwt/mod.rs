//! Reads a JWT's header and claims. Nothing here is verified: the token endpoint does that.

mod flaw;
mod parse;
#[cfg(test)]
pub mod tests;

use std::borrow::Cow;
use std::sync::OnceLock;
use std::time::SystemTime;

use serde_json::value::RawValue;

pub use flaw::Flaw;
pub use parse::decode;

use crate::base::json::Json;
use crate::base::secret::Secret;
use crate::base::{clock, text};

pub const MAX_JWT_BYTES: usize = 32 * 1024;

/// The claims that differ between two JWTs for one identity.
const PASSING_CLAIMS: [&str; 4] = ["iat", "exp", "nbf", "jti"];

/// The header and claims stay text, since anyone can send a JWT that is huge as a tree.
#[derive(Debug)]
pub struct Jwt {
    secret: Secret,
    header: Box<RawValue>,
    claims: Box<RawValue>,
    /// Only for an issuer that is written with escapes.
    decoded_issuer: OnceLock<String>,
}

impl Jwt {
    /// Finds what would make any exchange fail.
    pub fn check(&self, audience: Option<&str>) -> Result<(), Flaw> {
        if let Some(expiry) = self.expires_at().filter(|expiry| *expiry <= clock::wall()) {
            return Err(Flaw::Expired(expiry));
        }
        match audience {
            Some(wanted) if !self.audiences().any(|found| found == wanted) => Err(Flaw::Audience {
                found: self.describe_audience(),
                wanted: text::quote(wanted),
            }),
            _ => Ok(()),
        }
    }

    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// What is signed, and the signature in base64, as `jsonwebtoken::crypto::verify` takes them.
    pub fn message_and_signature(&self) -> (&str, &str) {
        self.secret.expose().rsplit_once('.').unwrap_or_default()
    }

    pub fn header(&self) -> Json<'_> {
        Json::from(&*self.header)
    }

    pub fn algorithm(&self) -> Cow<'_, str> {
        self.header()
            .get("alg")
            .and_then(Json::text)
            .unwrap_or_default()
    }

    pub fn key_id(&self) -> Option<Cow<'_, str>> {
        self.header().get("kid")?.text()
    }

    /// Whether it is signed with a shared secret, which nobody but its issuer can verify.
    pub fn is_symmetric(&self) -> bool {
        matches!(&*self.algorithm(), "HS256" | "HS384" | "HS512")
    }

    /// Every claim in its order, with any name that is repeated.
    pub fn claims(&self) -> impl Iterator<Item = (Cow<'_, str>, Json<'_>)> {
        // `check_names` has refused a name that is not text.
        let members = self.body().members();
        members.map(|(name, value)| (name.text().unwrap_or_default(), value))
    }

    /// The claims that say who it stands for: all but its times and its id.
    pub fn lasting_claims(&self) -> impl Iterator<Item = (Cow<'_, str>, Json<'_>)> {
        (self.claims()).filter(|(name, _)| !PASSING_CLAIMS.contains(&&**name))
    }

    pub fn issuer(&self) -> Option<&str> {
        Some(match self.body().get("iss")?.text()? {
            Cow::Borrowed(issuer) => issuer,
            Cow::Owned(issuer) => self.decoded_issuer.get_or_init(|| issuer),
        })
    }

    /// A claim as text. A dotted name that is not itself a claim reaches into objects.
    pub fn claim(&self, name: &str) -> Option<Cow<'_, str>> {
        self.body().find(name)?.scalar()
    }

    /// A claim to keep or to record: see [`text::bounded`].
    pub fn bounded_claim(&self, name: &str) -> Option<String> {
        Some(text::bounded(&self.claim(name)?).into_owned())
    }

    /// A claim to put in a message.
    pub fn describe_claim(&self, name: &str) -> String {
        (self.claim(name)).map_or("missing".to_owned(), |value| text::quote(&value))
    }

    pub fn time(&self, name: &str) -> Option<SystemTime> {
        self.claim(name)?.parse().ok().map(clock::from_unix)
    }

    pub fn expires_at(&self) -> Option<SystemTime> {
        self.time("exp")
    }

    /// When it becomes valid.
    pub fn starts_at(&self) -> Option<SystemTime> {
        self.time("nbf").max(self.time("iat"))
    }

    pub fn audiences(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let claim = self.body().get("aud").into_iter();
        (claim.flat_map(|claim| claim.items().chain([claim]))).filter_map(Json::text)
    }

    pub fn describe_audience(&self) -> String {
        match self.audiences().take(100).collect::<Vec<_>>().join(", ") {
            none if none.is_empty() => "missing".to_owned(),
            some => text::quote(&some),
        }
    }

    fn body(&self) -> Json<'_> {
        Json::from(&*self.claims)
    }
}

/// What follows the scheme of a `Bearer` credential.
pub fn strip_bearer(credential: &str) -> Option<&str> {
    let (scheme, rest) = credential.split_at_checked("bearer".len())?;
    let ends_there = rest.is_empty() || rest.starts_with(char::is_whitespace);
    (ends_there && scheme.eq_ignore_ascii_case("bearer")).then(|| rest.trim())
}
