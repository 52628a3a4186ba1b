//! Key sets that are elsewhere, down, slow, huge, odd or rotated. None fails or delays a call.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::call_as;
use super::issuer::{Issuer, JWKS, Key, until_keys, until_logged};
use crate::support::check::assert_mentions;
use crate::support::token_endpoint::json_reply;
use crate::support::{Gate, eventually, hang_up, reply};

const NO_KEYS: &str = "Cannot get the issuer's keys";
const OPENID: &str = "/.well-known/openid-configuration";

#[tokio::test]
async fn discovery_finds_them_if_its_document_is_the_issuers_own() {
    for (tenant, cost) in [("", 1), ("/other-tenant", 3)] {
        let issuer = Issuer::start();
        let url = issuer.server.url();
        issuer.serve(JWKS, 404, json!({}));
        issuer.serve("/keys", 200, json!({ "keys": [issuer.key.published()] }));
        let document = json!({ "issuer": format!("{url}{tenant}"), "jwks_uri": url + "/keys" });
        issuer.serve(OPENID, 200, document);
        let proxy = issuer.launch().ready().await;
        until_logged(&proxy, "the issuer's keys", 1).await;
        assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, cost);
    }
}

#[tokio::test]
async fn a_key_set_of_no_use_is_warned_of_once_and_tried_again() {
    type Break = fn(&Issuer);
    let cases: [(Break, &str); 6] = [
        (|issuer| issuer.serve(JWKS, 503, json!({})), "503"),
        (
            |issuer| issuer.serve(JWKS, 200, json!({ "keys": {} })),
            "no keys",
        ),
        (
            |issuer| issuer.on(JWKS, async || reply(200, &[], "<html>")),
            "no keys",
        ),
        (|issuer| issuer.on(JWKS, async || hang_up()), JWKS),
        (
            |issuer| issuer.on(JWKS, async || reply(302, &[("location", "/keys")], "")),
            "302",
        ),
        (
            |issuer| issuer.publish([issuer.key.published(), "x".repeat(256 * 1024).into()]),
            "256 KiB",
        ),
    ];
    let runs = cases.map(async |(break_it, cause)| {
        let issuer = Issuer::start();
        issuer.serve("/keys", 200, json!({ "keys": [issuer.key.published()] }));
        break_it(&issuer);
        let mut proxy = issuer.launch().ready().await;
        let tries = || {
            issuer
                .requests()
                .iter()
                .filter(|path| *path == JWKS)
                .count()
        };
        eventually("a second try", async || tries() >= 2).await;
        assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 3);

        issuer.publish([issuer.key.published()]);
        until_keys(&proxy, 1).await;
        assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
        let log = proxy.stop().await.stderr;
        let warnings = Vec::from_iter(log.lines().filter(|line| line.contains(NO_KEYS)));
        assert_eq!(warnings.len(), 1);
        assert_mentions(warnings[0], &[cause, "users.verify"]);
    });
    futures_util::future::join_all(runs).await;
}

#[tokio::test]
async fn no_call_waits_for_keys() {
    let (issuer, gate) = (Issuer::start(), Gate::default());
    let (held, keys) = (gate.clone(), json!({ "keys": [issuer.key.published()] }));
    issuer.on(JWKS, move || held.then(json_reply(200, keys.clone())));
    // Longer than the test would wait for a reply.
    let proxy = issuer.launch().set("exchange.timeout", "5m").ready().await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 3);
    gate.open();
    until_keys(&proxy, 1).await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);

    issuer.on(JWKS, std::future::pending);
    assert_eq!(issuer.cost(&proxy, &Key::es256("next"), json!({})).await, 3);
    eventually("the fetch", async || issuer.requests().len() == 2).await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 0);
}

#[tokio::test]
async fn a_new_key_is_fetched_when_it_is_met_and_a_withdrawn_one_is_dropped() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
    let by_leaked_key = issuer.forge(&issuer.key, json!({}));
    call_as(&proxy, &by_leaked_key).await.assert_status(200);

    let next = Key::es256("next");
    issuer.publish([next.published()]);
    call_as(&proxy, &issuer.mint(&next, json!({})))
        .await
        .assert_status(200);
    until_keys(&proxy, 2).await;
    assert_eq!(issuer.cost(&proxy, &next, json!({})).await, 0);
    let reply = call_as(&proxy, &by_leaked_key).await;
    reply.assert_error(401, "USER_TOKEN_REJECTED");
}

#[tokio::test]
async fn unknown_keys_cause_one_fetch_whose_failure_keeps_the_known_keys() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    issuer.server.go_down().await;
    assert_eq!(
        issuer.cost(&proxy, &Key::es256("unknown"), json!({})).await,
        3
    );
    until_logged(&proxy, NO_KEYS, 1).await;
    issuer.server.come_up();
    for id in 0..20 {
        let key = Key::es256(&id.to_string());
        assert_eq!(issuer.cost(&proxy, &key, json!({})).await, 3);
    }
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
    assert_eq!(issuer.requests(), [JWKS]);
}

#[tokio::test]
async fn odd_keys_are_passed_over_and_only_64_are_kept() {
    let issuer = Issuer::start();
    let changed = |id: &str, field: &str, value: Value| {
        let key = Key::es256(id);
        let mut published = key.published();
        published[field] = value;
        (key, published)
    };
    let unfit = [
        changed("a", "use", "enc".into()),
        changed("b", "alg", "ES384".into()),
        changed("c", "x", "AA".into()),
        changed("d", "y", "not base64!".into()),
        changed("e", "crv", "P-999".into()),
        changed("f", "kty", "AKP".into()),
    ];
    let junk = [
        json!(null),
        json!([[]]),
        json!({}),
        json!({ "kty": "RSA", "n": "", "e": "" }),
    ];
    let late = Key::es256("late");
    let fillers = (0..63).map(|id| Key::es256(&id.to_string()).published());
    let odd = unfit
        .iter()
        .map(|(_, published)| published.clone())
        .chain(junk);
    issuer.publish(
        odd.chain([issuer.key.published()])
            .chain(fillers)
            .chain([late.published()]),
    );

    let proxy = issuer.proxy().await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
    for key in unfit.iter().map(|(key, _)| key).chain([&late]) {
        assert_eq!(
            issuer.cost(&proxy, key, json!({})).await,
            3,
            "{:?}",
            key.header.kid
        );
    }
}

#[tokio::test]
async fn keys_are_not_fetched_over_plain_http_or_from_what_is_no_address() {
    // It stands in for the egress proxy, so that no request could leave this machine.
    let issuer = Issuer::start();
    let launch = issuer.launch().env("HTTP_PROXY", issuer.server.url());
    for (name, cause) in [
        ("http://idp.test", "allow_insecure"),
        ("a name", "not a URL"),
    ] {
        let proxy = launch.clone().set("users.issuers", name).ready().await;
        until_logged(&proxy, cause, 1).await;
        assert_eq!(
            issuer
                .cost(&proxy, &issuer.key, json!({ "iss": name }))
                .await,
            3
        );
    }
    assert_eq!(issuer.server.connections_accepted(), 0);
}

#[tokio::test]
async fn a_key_that_is_encoded_loosely_verifies_in_the_proxy_and_in_doctor() {
    for (key, numbers) in [
        (Key::rs256("rsa"), ["n", "e"]),
        (Key::es256("ec"), ["x", "y"]),
    ] {
        for (zeros, alphabet) in [(1, URL_SAFE_NO_PAD), (0, URL_SAFE), (2, STANDARD)] {
            let (issuer, mut published) = (Issuer::start(), key.published());
            for name in numbers {
                let bytes = URL_SAFE_NO_PAD.decode(published[name].as_str().unwrap());
                let bytes = [vec![0; zeros], bytes.unwrap()].concat();
                published[name] = alphabet.encode(bytes).into();
            }
            issuer.publish([published]);
            let proxy = issuer.proxy().await;
            assert_eq!(issuer.cost(&proxy, &key, json!({})).await, 1);

            let doctor = issuer.launch().stdin(issuer.mint(&key, json!({})));
            let output = doctor.args(&["doctor", "--user-jwt"]).run().await;
            assert_eq!(output.code, Some(0), "{}", output.stdout);
        }
    }
}
