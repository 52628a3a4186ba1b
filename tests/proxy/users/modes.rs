//! Who a call goes as, under each `users.mode`.

use std::future::ready;

use serde_json::json;

use super::{call_as, exchanges_of, optional, required};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{World, jwt};

const SUBJECT_TOKEN: &str = "Swirls-Subject-Token";
const PLACEHOLDER: (&str, &str) = ("Authorization", "Bearer swirls-proxy");

#[tokio::test]
async fn off_replaces_a_placeholder_and_refuses_a_subject_token() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let alice = jwt::for_subject("alice");
    for key in ["swirls-proxy", "undefined", ""] {
        assert_eq!(call_as(&proxy, key).await.subject(), "workload");
    }

    let reply = proxy.call("GET", "/", &[(SUBJECT_TOKEN, &alice)], "").await;
    let message = reply.assert_error(400, "REQUEST_REFUSED");
    assert_mentions(&message, &["users.mode"]);
    assert_eq!(world.upstream.call_count(), 3);
    assert_eq!(exchanges_of(&world, &alice), 0);
}

#[tokio::test]
async fn either_header_names_the_user_and_neither_is_forwarded() {
    let world = World::start();
    let (alice, bob) = (jwt::for_subject("alice"), jwt::for_subject("bob"));
    let (bearer, lower_case) = (format!("Bearer {alice}"), format!("bearer {alice}"));
    let bobs = format!("Bearer {bob}");
    let ways: [&[(&str, &str)]; 7] = [
        &[("Authorization", &bearer)],
        &[("authorization", &lower_case)],
        &[(SUBJECT_TOKEN, &alice)],
        &[(SUBJECT_TOKEN, &bearer)],
        &[PLACEHOLDER, (SUBJECT_TOKEN, &alice)],
        &[("Authorization", &bobs), (SUBJECT_TOKEN, &alice)],
        &[("Connection", SUBJECT_TOKEN), (SUBJECT_TOKEN, &alice)],
    ];
    for launch in [optional(&world), required(&world)] {
        let proxy = launch.ready().await;
        for headers in ways {
            let reply = proxy.call("POST", "/run", headers, "{}").await;
            assert_eq!(reply.subject(), "alice", "{headers:?}");
            let call = world.upstream.last_call();
            assert_eq!(call.header(SUBJECT_TOKEN), None);
            assert_hides(&format!("{call:?}"), &[&alice, &bob]);
        }
    }
}

#[tokio::test]
async fn each_call_on_one_connection_has_its_own_identity() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let (alice, bob) = (jwt::for_subject("alice"), jwt::for_subject("bob"));
    let calls: [(&[(&str, &str)], _); 5] = [
        (&[(SUBJECT_TOKEN, &alice)], "alice"),
        (&[], "workload"),
        (&[(SUBJECT_TOKEN, &bob)], "bob"),
        (&[PLACEHOLDER], "workload"),
        (&[(SUBJECT_TOKEN, &alice)], "alice"),
    ];
    let mut connection = proxy.connect().await;
    for (headers, subject) in calls {
        let reply = connection.call("POST", "/run", headers, "{}").await;
        assert_eq!(reply.subject(), subject);
    }
}

#[tokio::test]
async fn a_credential_that_is_no_jwt_never_goes_as_the_workload() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    for header in [
        ("Authorization", "Bearer undefined"),
        ("Authorization", "Bearer null"),
        ("Authorization", "Bearer [object Promise]"),
        ("Authorization", "Bearer swirls-proxy2"),
        ("Authorization", "Bearer ak_0123456789abcdefghijklmnop"),
        ("Authorization", "Bearer a.b.c"),
        ("Authorization", "Bearer"),
        ("Authorization", "Basic YWxpY2U6c2VjcmV0"),
        ("Authorization", "Bearer café"),
        (SUBJECT_TOKEN, "undefined"),
        (SUBJECT_TOKEN, ""),
    ] {
        let reply = proxy.call("POST", "/run", &[header], "{}").await;
        assert_eq!(reply.status, 401, "{header:?}");
        let code = reply.header("swirls-proxy-error").unwrap();
        assert!(code.starts_with("USER_TOKEN_"), "{header:?}: {code}");
        assert_hides(&reply.text(), &["ak_0123456789abcdefghijklmnop"]);
    }
    assert_eq!(world.upstream.call_count(), 0);
    assert_eq!(world.auth.exchange_count(), 1, "only the workload's");
}

#[tokio::test]
async fn a_call_with_two_identities_is_refused() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let (alice, bob) = (jwt::for_subject("alice"), jwt::for_subject("bob"));
    let alices = ("Authorization", &*format!("Bearer {alice}"));
    for headers in [
        [(SUBJECT_TOKEN, &*alice), (SUBJECT_TOKEN, &*bob)],
        [PLACEHOLDER, alices],
        [alices, PLACEHOLDER],
    ] {
        let reply = proxy.call("POST", "/run", &headers, "{}").await;
        reply.assert_error(400, "REQUEST_REFUSED");
    }
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_jwt_that_fails_says_why_and_never_falls_back() {
    let world = World::start();
    let launch = optional(&world).set("log.level", "trace");
    let mut proxy = launch.ready().await;

    let expired = jwt::mint(json!({ "sub": "alice", "exp": 1_000_000_000 }));
    let reply = call_as(&proxy, &expired).await;
    let mut shown = reply.assert_error(401, "USER_TOKEN_EXPIRED");
    assert_mentions(&shown, &["2001-09-09"]);
    assert_eq!(exchanges_of(&world, &expired), 0);

    world.auth.on_exchange(|sent| {
        let error = json!({ "error": "invalid_grant", "error_description": sent.jwt });
        ready(Some(json_reply(400, error)))
    });
    let refused = jwt::for_subject("bob");
    let reply = call_as(&proxy, &refused).await;
    shown += &reply.assert_error(401, "USER_TOKEN_REJECTED");
    assert_mentions(&shown, &["invalid_grant"]);

    world.auth.answer_with(500, "oops");
    let unlucky = jwt::for_subject("carol");
    let reply = call_as(&proxy, &unlucky).await;
    shown += &reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert!(reply.header("retry-after").is_some());

    assert_eq!(world.upstream.call_count(), 0);
    assert!(proxy.is_ready().await, "a user's failure is not the pod's");
    assert_eq!(proxy.get("/").await.subject(), "workload");
    shown += &proxy.status().await.to_string();
    shown += &proxy.stop().await.stderr;
    assert_hides(&shown, &[expired, refused, unlucky]);
}

#[tokio::test]
async fn users_are_served_while_the_workload_has_no_jwt() {
    let world = World::start();
    world.write_jwt("");
    let proxy = optional(&world).start().await;
    proxy.get("/").await.assert_error(503, "SOURCE_UNAVAILABLE");
    let alice = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    proxy.get("/").await.assert_error(503, "SOURCE_UNAVAILABLE");
}

#[tokio::test]
async fn required_is_ready_with_no_source_and_no_token_endpoint() {
    let world = World::start();
    world.auth.server.go_down().await;
    let proxy = required(&world).start().await;
    assert!(proxy.is_ready().await);
    assert_eq!(proxy.metric("ready", &[]).await, 1.0);
    assert_eq!(proxy.status().await["users_mode"], "required");
}

#[tokio::test]
async fn required_never_acts_as_the_workload_even_with_a_source() {
    let world = World::start();
    let proxy = world.proxy().set("users.mode", "required").ready().await;
    for headers in [&[][..], &[PLACEHOLDER]] {
        let reply = proxy.call("GET", "/", headers, "").await;
        let message = reply.assert_error(401, "USER_TOKEN_REQUIRED");
        assert_mentions(&message, &[SUBJECT_TOKEN, "bearer"]);
        assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
    }
    assert_eq!(world.auth.exchange_count(), 0);
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn only_the_listed_issuers_reach_the_exchange() {
    let world = World::start();
    let issuers = json!([jwt::ISSUER, "https://second.test"]);
    let proxy = required(&world).set("users.issuers", issuers).ready().await;
    for issuer in [
        json!("https://stranger.test"),
        json!("https://idp.test.stranger.test"),
        json!("https://idp.test/tenant"),
        json!("https://idp.tes"),
        json!(""),
        json!(null),
    ] {
        let reply = call_as(&proxy, &jwt::mint(json!({ "iss": issuer }))).await;
        let message = reply.assert_error(401, "USER_TOKEN_REJECTED");
        assert_mentions(&message, &["users.issuers"]);
    }
    assert_eq!(world.auth.exchange_count(), 0);

    for issuer in [jwt::ISSUER, "https://second.test"] {
        let alice = jwt::mint(json!({ "iss": issuer, "sub": "alice" }));
        assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    }
}

#[tokio::test]
async fn a_star_takes_any_issuer_but_never_undoes_a_list() {
    let world = World::start();
    let stranger = jwt::mint(json!({ "iss": "https://stranger.test", "sub": "eve" }));
    let launch = required(&world).set("users.issuers", "*");
    let mut proxy = launch.unset("users.verify").ready().await;
    assert_eq!(call_as(&proxy, &stranger).await.subject(), "eve");
    assert_hides(&proxy.stop().await.stderr, &["issuer's keys"]);

    let launch = required(&world).set("users.issuers", json!([jwt::ISSUER, "*"]));
    let proxy = launch.ready().await;
    let reply = call_as(&proxy, &stranger).await;
    reply.assert_error(401, "USER_TOKEN_REJECTED");
}
