//! Reads a JWT's header and claims. Nothing here is verified: the token endpoint does that.

mod flaw;
#[cfg(test)]
pub mod tests;

use std::borrow::Cow;
use std::time::SystemTime;

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use serde_json::value::RawValue;

pub use flaw::{Flaw, MAX_JWT_BYTES};

use crate::base::json::Json;
use crate::base::secret::{self, Secret};
use crate::base::{clock, text};

/// Some issuers pad, though the standard has no padding.
pub const BASE64URL: GeneralPurpose = GeneralPurpose::new(
    &alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The claims that differ between two JWTs for one identity.
const PASSING_CLAIMS: [&str; 4] = ["iat", "exp", "nbf", "jti"];

/// The header and claims stay text, since anyone can send a JWT that is huge as a tree.
#[derive(Debug)]
pub struct Jwt {
    secret: Secret,
    header: Box<RawValue>,
    claims: Box<RawValue>,
    issuer: Option<String>,
}

impl Jwt {
    /// Takes a JWT as it is pasted or saved: quoted, wrapped or after `Bearer`.
    pub fn parse(input: &str) -> Result<Self, Flaw> {
        let input = text::unquote(strip_bearer(text::unquote(input)).unwrap_or(input));
        let length = input.split_whitespace().map(str::len).sum();
        if length == 0 {
            return Err(Flaw::Empty);
        } else if length > MAX_JWT_BYTES {
            return Err(Flaw::TooLarge);
        } else if secret::looks_like_api_key(input) {
            return Err(Flaw::ApiKey);
        }
        // Of its full size, since growing would leave copies that nothing wipes.
        let mut compact = String::with_capacity(length);
        compact.extend(input.split_whitespace());
        let secret = Secret::new(compact);
        let [header, claims, signature] = Vec::from_iter(secret.expose().splitn(4, '.'))[..] else {
            return Err(Flaw::NotAJwt);
        };
        let (header, claims) = (object(header)?, object(claims)?);
        let signature = BASE64URL.decode(signature).or(Err(Flaw::NotAJwt))?;
        let jwt = Self {
            issuer: sole_issuer(Json(&claims))?,
            secret,
            header,
            claims,
        };
        match &*jwt.algorithm() {
            "" => Err(Flaw::NotAJwt),
            name if name.eq_ignore_ascii_case("none") || signature.is_empty() => {
                Err(Flaw::Unsigned)
            }
            _ => Ok(jwt),
        }
    }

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
        let unpadded = self.secret.expose().trim_end_matches('=');
        unpadded.rsplit_once('.').unwrap_or_default()
    }

    pub fn header(&self) -> Json<'_> {
        Json(&self.header)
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
        // `sole_issuer` has refused a name that is not text.
        let members = self.body().members();
        members.map(|(name, value)| (name.text().unwrap_or_default(), value))
    }

    /// The claims that say who it stands for: all but its times and its id.
    pub fn lasting_claims(&self) -> impl Iterator<Item = (Cow<'_, str>, Json<'_>)> {
        (self.claims()).filter(|(name, _)| !PASSING_CLAIMS.contains(&&**name))
    }

    pub fn issuer(&self) -> Option<&str> {
        self.issuer.as_deref()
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
        Json(&self.claims)
    }
}

fn object(part: &str) -> Result<Box<RawValue>, Flaw> {
    let bytes = BASE64URL.decode(part).or(Err(Flaw::NotAJwt))?;
    let json = serde_json::from_slice::<Box<RawValue>>(&bytes).ok();
    (json.filter(|json| Json(json).is_object())).ok_or(Flaw::NotAJwt)
}

/// Refuses claims in which a server might find another issuer or subject than we do.
fn sole_issuer(claims: Json<'_>) -> Result<Option<String>, Flaw> {
    let mut issuer = None;
    for (name, value) in claims.members() {
        let name = name.text().ok_or(Flaw::NotAJwt)?;
        // Some servers match claims in any letter case.
        let is_issuer = name.chars().flat_map(char::to_uppercase).eq("ISS".chars());
        if is_issuer && (issuer.replace(value).is_some() || name != "iss") {
            return Err(Flaw::AmbiguousIssuer);
        } else if name == "sub" && value.raw().starts_with('"') && value.text().is_none() {
            return Err(Flaw::NotAJwt);
        }
    }
    let issuer = issuer.filter(|issuer| issuer.raw() != "null");
    (issuer.map(|issuer| issuer.text().map(String::from).ok_or(Flaw::NotAJwt))).transpose()
}

/// What follows the scheme of a `Bearer` credential.
pub fn strip_bearer(credential: &str) -> Option<&str> {
    let (scheme, rest) = credential.split_at_checked("bearer".len())?;
    let ends_there = rest.is_empty() || rest.starts_with(char::is_whitespace);
    (ends_there && scheme.eq_ignore_ascii_case("bearer")).then(|| rest.trim())
}
