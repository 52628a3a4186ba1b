//! The input is a JWT as it is pasted, and also a header and claims with a line end between them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::dangerous::{insecure_decode, insecure_decode_claims};
use serde_json::{Map, Value};

use super::leaks::{SIGNATURE, assert_fit_to_print, with_credentials};
use crate::base::jwt::{Flaw, Jwt};

type Claims = Map<String, Value>;

pub fn check(input: &[u8]) {
    _ = read(&with_credentials(input));

    let mut parts = input.splitn(2, |byte| *byte == b'\n');
    let [header, claims] = [(); 2].map(|()| URL_SAFE_NO_PAD.encode(parts.next().unwrap_or(b"{}")));
    let compact = format!("{header}.{claims}.{SIGNATURE}");
    if let (Err(flaw), Ok(theirs)) = (read(&compact), insecure_decode::<Claims>(&compact)) {
        let has_odd_issuer = (theirs.claims.get("iss")).is_some_and(|issuer| !issuer.is_string());
        let is_on_purpose = match flaw {
            Flaw::TooLarge | Flaw::AmbiguousIssuer => true,
            _ => has_odd_issuer,
        };
        assert!(is_on_purpose, "jsonwebtoken reads a JWT that {flaw}");
    }
}

fn read(pasted: &str) -> Result<(), Flaw> {
    let jwt = Jwt::parse(pasted).inspect_err(|flaw| assert_fit_to_print(&flaw.to_string()))?;
    if let Err(flaw) = jwt.check(Some("a")) {
        assert_fit_to_print(&flaw.to_string());
    }
    let compact = jwt.secret().expose();
    let again = Jwt::parse(&format!("Bearer {compact}\n"));
    assert_eq!(again.unwrap().secret().expose(), compact);
    assert!(!jwt.algorithm().eq_ignore_ascii_case("none"));
    if let Ok(header) = jsonwebtoken::decode_header(compact) {
        assert_eq!(jwt.algorithm(), format!("{:?}", header.alg));
        assert_eq!(jwt.key_id().as_deref(), header.kid.as_deref());
    }
    if let Ok(claims) = insecure_decode_claims(compact) {
        compare(&jwt, &claims);
    }
    Ok(())
}

fn compare(jwt: &Jwt, theirs: &Claims) {
    let ours = (jwt.claims()).map(|(name, value)| (name.into(), value.raw().parse().unwrap()));
    assert_eq!(&Claims::from_iter(ours), theirs);
    assert_eq!(jwt.issuer(), theirs.get("iss").and_then(Value::as_str));
    let issuers = jwt
        .claims()
        .filter(|(name, _)| name.eq_ignore_ascii_case("iss"));
    assert!(issuers.count() <= 1, "a server may read another issuer");
    if let Some(Value::String(subject)) = theirs.get("sub") {
        assert_eq!(jwt.claim("sub").unwrap(), **subject);
    }
    let audiences = match theirs.get("aud") {
        Some(Value::Array(several)) => Vec::from_iter(several.iter().filter_map(Value::as_str)),
        one => Vec::from_iter(one.and_then(Value::as_str)),
    };
    assert_eq!(Vec::from_iter(jwt.audiences()), audiences);
    if let Some(expiry) = theirs.get("exp").and_then(Value::as_u64) {
        let ours = jwt
            .expires_at()
            .unwrap()
            .duration_since(std::time::UNIX_EPOCH);
        let year_9999 = 253_402_300_799;
        assert_eq!(ours.unwrap().as_secs(), expiry.min(year_9999));
    }
}
