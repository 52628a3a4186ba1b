//! Faults of the source and the JWT, which a token endpoint reports only as a bare refusal.

use std::fs;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

use super::Clinic;
use crate::support::check::assert_hides;
use crate::support::jwt;
use crate::support::launch::NOWHERE;

#[tokio::test]
async fn a_file_that_is_missing_or_unreadable() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy();
    fs::create_dir(launch.path("folder")).unwrap();
    launch.write("empty", "\n");
    launch.write("binary", [0x30, 0x82, 0xff, 0]);
    for (path, cause) in [
        ("missing", "No such file"),
        ("folder", "not a regular file"),
        ("empty", "it is empty"),
        ("binary", "not text"),
    ] {
        let report = clinic
            .examine(launch.clone().set("source.path", path))
            .await;
        report.assert_fails_at("source", &[path, cause], &["source.path"]);
        report.assert_step("exchange", "skipped", &[], &[]);
        report.assert_step("discovery", "ok", &[], &[]);
    }
}

#[tokio::test]
async fn a_source_that_is_down() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().unset("source.path");
    let report = clinic.examine(launch.set("source.url", NOWHERE)).await;
    report.assert_fails_at("source", &["refused"], &["source.url"]);
}

#[tokio::test]
async fn something_that_is_not_a_jwt() {
    let clinic = Clinic::start();
    let whole = clinic.mint(json!({}));
    let unsigned = &whole[..=whole.rfind('.').unwrap()];
    for (contents, cause) in [
        ("an opaque token from somewhere", "not a JWT"),
        (&whole[..60], "not a JWT"),
        (&json!({ "jwt": whole }).to_string(), "not a JWT"),
        ("ak_0123456789abcdefghijklmnop", "API key"),
        (unsigned, "unsigned"),
    ] {
        let report = clinic.examine_jwt(contents).await;
        report.assert_fails_at("jwt", &[cause], &["identity provider"]);
    }
    assert_eq!(clinic.world.auth.exchange_count(), 0);
}

#[tokio::test]
async fn a_jwt_that_is_expired_or_from_the_future() {
    let clinic = Clinic::start();
    let soon = jwt::now() + 600;
    for (claims, cause) in [
        (json!({ "exp": 1_000_000_000 }), "expired at 2001-09-09"),
        (json!({ "iat": soon }), "clock skew"),
        (json!({ "nbf": soon }), "clock skew"),
    ] {
        let report = clinic.examine_jwt(&clinic.mint(claims)).await;
        report.assert_fails_at("jwt", &[cause], &["clock"]);
    }
}

// These two are warnings, since a token endpoint other than Swirls' may take such a JWT.

#[tokio::test]
async fn hs256_and_a_missing_audience_are_both_named_at_once() {
    let clinic = Clinic::start();
    let claims = jwt::claims(clinic.claims(json!({ "aud": "authenticated" })));
    let legacy_secret = EncodingKey::from_secret(&[7; 32]).unwrap();
    let token = jsonwebtoken::encode(&Header::default(), &claims, &legacy_secret);
    let report = clinic.examine_jwt(&token.unwrap()).await;
    let cause = ["HS256", "RS256", "no Swirls audience"];
    report.assert_step("jwt", "warning", &cause, &["signing keys", "hook"]);
    report.assert_fails_at("exchange", &["invalid_grant"], &["HS256"]);
}

#[tokio::test]
async fn a_jwt_with_no_swirls_audience() {
    let clinic = Clinic::start();
    for (audience, shown) in [(json!(null), "missing"), (json!(["a", "b"]), "a, b")] {
        let token = clinic.mint(json!({ "aud": audience }));
        let report = clinic.examine_jwt(&token).await;
        report.assert_step("jwt", "warning", &[shown], &["Portal", "swirls:aud:"]);
    }
    let launch = clinic
        .world
        .proxy()
        .set("source.audience", "swirls:aud:mine");
    let report = clinic.examine(launch).await;
    report.assert_fails_at("jwt", &["a, b", "swirls:aud:mine"], &["source.audience"]);
}

#[tokio::test]
async fn a_signature_is_checked_against_the_issuers_keys_wherever_they_are() {
    let clinic = Clinic::start();
    for (issuer, keys) in [("", "/.well-known/jwks.json"), ("/tenant", "/keys")] {
        let claims = json!({ "iss": clinic.idp.url() + issuer });
        let report = clinic.examine_jwt(&jwt::mint(claims.clone())).await;
        report.assert_step("signature", "ok", &[keys], &[]);
        let report = clinic.examine_jwt(&jwt::forge(claims)).await;
        report.assert_step("signature", "failed", &[keys], &["new JWT"]);
    }
}

#[tokio::test]
async fn keys_that_cannot_be_fetched_are_only_a_warning() {
    let clinic = Clinic::start();
    let no_keys = clinic.idp.url() + "/other";
    for issuer in [
        json!(NOWHERE.to_string()),
        json!(no_keys),
        json!("a name"),
        json!(null),
    ] {
        let token = clinic.mint(json!({ "iss": issuer }));
        let report = clinic.examine_jwt(&token).await;
        report.assert_step("signature", "warning", &["not checked"], &["iss"]);
        report.assert_step("upstream", "ok", &["200"], &[]);
    }
}

#[tokio::test]
async fn a_users_jwt_comes_from_standard_input_and_needs_no_source() {
    let clinic = Clinic::start();
    let alice = clinic.mint(json!({ "sub": "alice" }));
    let check = |launch: crate::support::Launch, input: &str| {
        let launch = launch.unset("source.path").stdin(input);
        clinic.examine_with(launch, &["--user-jwt"])
    };
    let launch = clinic.world.proxy();

    let report = check(launch.clone(), &format!("Bearer {alice}\r\n")).await;
    report.assert_step("jwt", "ok", &["alice"], &[]);
    assert_eq!(clinic.world.upstream.last_call().subject.unwrap(), "alice");

    let report = check(launch.clone(), "").await;
    report.assert_fails_at("source", &["standard input"], &["kubectl exec -i"]);

    let expired = clinic.mint(json!({ "exp": 1 }));
    let report = check(launch.clone(), &expired).await;
    report.assert_fails_at("jwt", &["expired"], &["fresh"]);
    assert_hides(&format!("{report:?}"), &[expired]);

    let report = check(launch.set("users.issuers", NOWHERE), &alice).await;
    report.assert_fails_at("jwt", &["users.issuers", &clinic.idp.url()], &["issuer"]);
    assert_eq!(clinic.world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn it_says_whether_the_proxy_would_verify_a_users_jwt() {
    let clinic = Clinic::start();
    let off = clinic.world.proxy().set("users.issuers", clinic.idp.url());
    let on = off.clone().unset("users.verify");
    for (launch, changes, words) in [
        (on.clone(), json!({}), "need no exchange"),
        (on.clone(), json!({ "exp": null }), "verifies only"),
        (on.set("users.issuers", "*"), json!({}), "users.issuers"),
        (off, json!({}), "users.verify"),
    ] {
        let launch = launch.stdin(clinic.mint(changes));
        let report = clinic.examine_with(launch, &["--user-jwt"]).await;
        report.assert_step("signature", "ok", &[words], &[]);
    }
}

#[tokio::test]
async fn a_claim_that_keeps_changing_is_named_with_the_template_as_the_fix() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().set("users.issuers", clinic.idp.url());
    let session_token = clinic.mint(json!({ "fva": [7, -1], "sid": "sess_1" }));
    let launch = launch.unset("users.verify").stdin(session_token);
    let report = clinic.examine_with(launch, &["--user-jwt"]).await;
    report.assert_step("signature", "warning", &["`fva`"], &["template"]);
}

#[tokio::test]
async fn supabases_own_audience_gets_one_verdict_whatever_the_exchange_says() {
    let clinic = Clinic::start();
    let token = clinic.mint(json!({ "aud": "authenticated" }));
    let report = clinic.examine_jwt(&token).await;
    report.assert_step("exchange", "ok", &[], &[]);
    report.assert_step(
        "jwt",
        "warning",
        &["Swirls would not take it"],
        &["Nothing, unless"],
    );

    clinic
        .world
        .auth
        .answer_with(400, r#"{"error":"invalid_request"}"#);
    let report = clinic.examine_jwt(&token).await;
    report.assert_step("jwt", "warning", &["`authenticated`"], &["hook"]);
    report.assert_fails_at("exchange", &[], &["the step `jwt` has the cause"]);
    assert_hides(&format!("{report:?}"), &["has a provider"]);
}
