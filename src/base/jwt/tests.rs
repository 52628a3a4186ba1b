use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::*;

fn assemble(algorithm: &str, claims: &str, signature: &str) -> String {
    let header = json!({ "alg": algorithm }).to_string();
    [&header, claims, signature]
        .map(|part| URL_SAFE_NO_PAD.encode(part))
        .join(".")
}

/// A well-formed JWT whose signature verifies nothing.
pub fn with_claims(claims: Value) -> String {
    assemble("ES256", &claims.to_string(), "signature")
}

#[test]
fn any_wrapping_gives_the_same_jwt() {
    let clean = with_claims(json!({"sub": "a"}));
    let wrapping = (
        "[ \t\n]{0,2}",
        "[\"']?",
        "((?i-u)bearer {1,2})?",
        1..clean.len(),
    );
    crate::base::testing::check(wrapping, |(space, quote, scheme, fold)| {
        let (first, second) = clean.split_at(fold);
        let typed = format!("{space}{quote}{scheme}{first}\n{second}{quote}{space}");
        assert_eq!(Jwt::parse(&typed).unwrap().secret().expose(), clean);
    });
}

#[test]
fn no_damage_makes_a_message_repeat_the_jwt() {
    let clean = with_claims(json!({"sub": "a", "exp": 1e300, "aud": ["x", 1]}));
    crate::base::testing::check((0..clean.len(), 0..9usize, ".{0,3}"), |(at, cut, patch)| {
        let mut damaged = clean.clone();
        damaged.replace_range(at..clean.len().min(at + cut), &patch);
        let flaw = Jwt::parse(&damaged)
            .and_then(|jwt| jwt.check(Some("y")))
            .unwrap_err();
        assert!(!flaw.to_string().contains("eyJ"));
    });
}

#[test]
fn each_flaw_is_named() {
    let cases = [
        (" \n".to_owned(), "is empty"),
        ("a".repeat(MAX_JWT_BYTES + 1), "limit of 32 KiB"),
        ("ak_0123456789".to_owned(), "API key"),
        ("undefined".to_owned(), "not a JWT"),
        (assemble("none", "{}", "x"), "unsigned"),
        (assemble("RS256", "{}", ""), "unsigned"),
        (
            assemble("RS256", r#"{"iss":"a","iss":"b"}"#, "x"),
            "ambiguous",
        ),
        (assemble("RS256", r#"{"iss":["a"]}"#, "x"), "not a JWT"),
        (assemble("RS256", r#"{"sub":"\ud800"}"#, "x"), "not a JWT"),
        (assemble("RS256", r#"{"\ud800":1}"#, "x"), "not a JWT"),
        (assemble("RS256", "[]", "x"), "not a JWT"),
        (
            assemble("RS256", r#"{"iss":"a","\u0069ss":"a"}"#, "x"),
            "ambiguous",
        ),
        (
            assemble("RS256", r#"{"iss":"a","ISS":"b"}"#, "x"),
            "ambiguous",
        ),
        (
            with_claims(json!({"exp": 86400})),
            "expired at 1970-01-02T00:00:00Z",
        ),
        (
            with_claims(json!({"exp": -1e300})),
            "expired at 1970-01-01T00:00:00Z",
        ),
        (
            with_claims(json!({"aud": ["a", "b"]})),
            "`a, b`, not `swirls:aud:1`",
        ),
    ];
    for (input, expected) in cases {
        let flaw = Jwt::parse(&input).and_then(|jwt| jwt.check(Some("swirls:aud:1")));
        let message = flaw.unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn claims_come_as_they_were_written_and_large_numbers_stay_apart() {
    let claims =
        r#"{"iss":"https:\/\/a","sub":18446744073709551617,"exp":1,"r":[ 1 ],"r":"\ud83d"}"#;
    let jwt = Jwt::parse(&assemble("ES256", claims, "x")).unwrap();
    let lasting = jwt.lasting_claims().skip(2);
    let lasting: Vec<_> = lasting
        .map(|(name, value)| format!("{name}={}", value.raw()))
        .collect();
    assert_eq!(lasting, ["r=[ 1 ]", r#"r="\ud83d""#]);
    assert_eq!(jwt.issuer(), Some("https://a"));
    assert_eq!(jwt.claim("sub").unwrap(), "18446744073709551617");
    assert_eq!((&*jwt.algorithm(), jwt.key_id()), ("ES256", None));
}

#[test]
fn an_algorithm_that_only_other_servers_know_passes() {
    let jwt = Jwt::parse(&assemble("ES512", r#"{"user":{"id":7}}"#, "x")).unwrap();
    assert_eq!(jwt.claim("user.id").as_deref(), Some("7"));
}
