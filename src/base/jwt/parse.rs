//! From text to a JWT, or to the reason why it is none.

use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde_json::value::RawValue;

use super::{Flaw, Jwt, MAX_JWT_BYTES, strip_bearer};
use crate::base::json::Json;
use crate::base::secret::{self, Secret};
use crate::base::text;

const UNREADABLE_CLAIMS: &str = "its claims can't be read";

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
        let mut compact = String::with_capacity(length);
        compact.extend(input.split_whitespace());
        Self::read(Secret::new(compact)).map_err(|flaw| wrapping(input).unwrap_or(flaw))
    }

    fn read(secret: Secret) -> Result<Self, Flaw> {
        let parts: Vec<_> = secret.expose().splitn(6, '.').collect();
        let header = object(parts[0], "its header can't be read");
        let has = |name| (header.iter()).any(|header| Json::from(&**header).get(name).is_some());
        if has("enc") {
            let fix = "Have your identity provider sign it without encrypting it";
            return Err(Flaw::Encoded("encrypted (a JWE)", fix));
        } else if has("zip") {
            let fix = "Have your identity provider leave its claims uncompressed";
            return Err(Flaw::Encoded("compressed (its header has `zip`)", fix));
        }
        let [_, claims, signature] = parts[..] else {
            return Err(Flaw::Malformed("it must have three parts, joined by dots"));
        };
        let header = header?;
        match Json::from(&*header).get("alg").and_then(Json::text) {
            Some(name) if name.eq_ignore_ascii_case("none") => return Err(Flaw::Unsigned),
            Some(_) => {}
            None => return Err(Flaw::Malformed("its header can't be read")),
        }
        let claims = object(claims, UNREADABLE_CLAIMS)?;
        check_names(Json::from(&*claims))?;
        if signature.is_empty() {
            return Err(Flaw::Unsigned);
        } else if decode(signature).is_none() {
            return Err(Flaw::Malformed(
                "its signature is cut short or followed by other text",
            ));
        }
        Ok(Self {
            secret,
            header,
            claims,
            decoded_issuer: OnceLock::new(),
        })
    }
}

/// Some issuers pad their base64, or use its other alphabet. The token endpoint is the judge.
/// Base64 in either alphabet, padded or not.
pub fn decode(part: &str) -> Option<Vec<u8>> {
    let part = part.trim_end_matches('=');
    match part.contains(['+', '/']) {
        true => STANDARD_NO_PAD.decode(part).ok(),
        false => URL_SAFE_NO_PAD.decode(part).ok(),
    }
}

fn object(part: &str, unreadable: &'static str) -> Result<Box<RawValue>, Flaw> {
    let bytes = decode(part).ok_or(Flaw::Malformed(unreadable))?;
    let fix = "Have your identity provider write it as plain JSON in UTF-8";
    let json = match str::from_utf8(&bytes) {
        Ok(json) if !json.contains('\0') => json.trim_start_matches('\u{feff}'),
        _ if text::decode(&bytes).is_some_and(|text| Json::parse(&text).is_some()) => {
            return Err(Flaw::Encoded("written in UTF-16", fix));
        }
        _ if Json::parse(&String::from_utf8_lossy(&bytes)).is_some() => {
            return Err(Flaw::Encoded(
                "written in Latin-1 or the like, not UTF-8",
                fix,
            ));
        }
        _ => "",
    };
    let raw = serde_json::from_str::<Box<RawValue>>(json).ok();
    (raw.filter(|raw| Json::from(&**raw).is_object())).ok_or(Flaw::Malformed(unreadable))
}

/// Refuses claims in which a server might find another issuer or subject than we do.
fn check_names(claims: Json<'_>) -> Result<(), Flaw> {
    let mut has_issuer = false;
    for (name, value) in claims.members() {
        let name = name.text().ok_or(Flaw::Malformed(UNREADABLE_CLAIMS))?;
        // Some servers match claims in any letter case.
        let is_issuer = name.chars().flat_map(char::to_uppercase).eq("ISS".chars());
        if is_issuer && (std::mem::replace(&mut has_issuer, true) || name != "iss") {
            return Err(Flaw::Malformed("its issuer is ambiguous"));
        }
        let must_be_text = match &*name {
            "iss" => value.raw() != "null",
            name => name == "sub" && value.raw().starts_with('"'),
        };
        if must_be_text && value.text().is_none() {
            return Err(Flaw::Malformed(UNREADABLE_CLAIMS));
        }
    }
    Ok(())
}

/// Names what a JWT that can't be read has been put into, if that is the cause.
fn wrapping(input: &str) -> Option<Flaw> {
    let holds_jwt = |bytes: &[u8]| secret::looks_like_credential(&String::from_utf8_lossy(bytes));
    let compact = zeroize::Zeroizing::new(input.replace(char::is_whitespace, ""));
    let unescaped = percent_encoding::percent_decode_str(input).decode_utf8_lossy();
    let unescaped = Secret::new(strip_bearer(&unescaped).unwrap_or(&unescaped));
    if decode(&compact).is_some_and(|inner| holds_jwt(&inner)) {
        let fix = "Decode it. In a Kubernetes Secret, encode it once under `data`, or not at all \
                   under `stringData`";
        Some(Flaw::Encoded("encoded in base64 once more", fix))
    } else if input.contains('%') && Jwt::read(unescaped).is_ok() {
        Some(Flaw::Encoded("percent-encoded", "Decode it"))
    } else if !holds_jwt(input.as_bytes()) {
        None
    } else if Json::parse(input).is_some() {
        Some(Flaw::Malformed("it is a JSON document with one inside"))
    } else {
        let has_prefix = !secret::mask(input).starts_with('[');
        has_prefix.then_some(Flaw::Malformed("other text comes before it"))
    }
}
