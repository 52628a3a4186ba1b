//! The input is a JWT as it is pasted, and also a header and claims with a line end between them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::dangerous::insecure_decode_claims;
use serde_json::{Map, Value};

use super::leaks::{SIGNATURE, assert_fit_to_print, with_credentials};
use crate::base::jwt::Jwt;

type Claims = Map<String, Value>;

pub fn check(input: &[u8]) {
    read(&with_credentials(input));

    let mut parts = input.splitn(2, |byte| *byte == b'\n');
    let [header, claims] = [(); 2].map(|()| URL_SAFE_NO_PAD.encode(parts.next().unwrap_or(b"{}")));
    read(&format!("{header}.{claims}.{SIGNATURE}"));
}

fn read(pasted: &str) {
    let jwt = match Jwt::parse(pasted) {
        Ok(jwt) => jwt,
        Err(flaw) => return assert_fit_to_print(&flaw.to_string()),
    };
    if let Err(flaw) = jwt.check(Some("a")) {
        assert_fit_to_print(&flaw.to_string());
    }
    assert!(!jwt.algorithm().eq_ignore_ascii_case("none"));
    if let Ok(claims) = insecure_decode_claims(jwt.secret().expose()) {
        compare(&jwt, &claims);
    }
}

fn compare(jwt: &Jwt, theirs: &Claims) {
    let ours = (jwt.claims()).map(|(name, value)| (name.into(), value.raw().parse().unwrap()));
    assert_eq!(&Claims::from_iter(ours), theirs);
    assert_eq!(jwt.issuer(), theirs.get("iss").and_then(Value::as_str));
    let issuers = (jwt.claims()).filter(|(name, _)| name.eq_ignore_ascii_case("iss"));
    assert!(issuers.count() <= 1, "a server may read another issuer");
}
