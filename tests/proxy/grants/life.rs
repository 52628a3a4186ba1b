//! How long a grant lives, and how its token is kept fresh.

use std::time::{Duration, Instant};

use serde_json::json;

use super::*;
use crate::users::hold_users;

#[tokio::test]
async fn the_life_is_what_was_asked_unless_no_token_could_be_had_for_that_long() {
    let world = World::start();
    let launch = required(&world).set("grants.default_life", "45s");
    let proxy = launch.ready().await;
    // The token's last use is at 870 s.
    for (jwt_life, asked, expected) in [
        (Some(3600), None, 45..=45),
        (Some(3600), Some("2000"), 2000..=2000),
        (Some(3600), Some("86400"), 3540..=3600),
        (Some(60), Some("600"), 600..=600),
        (Some(60), Some("86400"), 810..=869),
        (Some(1_000_000), Some("86401"), 86_400..=86_400),
        (None, Some("4294967296"), 86_400..=86_400),
        (None, Some(&*"9".repeat(60)), 86_400..=86_400),
    ] {
        let jwt = jwt::mint(json!({ "exp": jwt_life.map(|life| jwt::now() + life) }));
        let asked = asked.map(|asked| ("expires_in", asked));
        let reply = ask(&proxy, &jwt, asked.as_slice()).await;
        assert!(expected.contains(&reply.expires_in()), "{reply:?}");
        call_as(&proxy, &reply.handle()).await.assert_status(200);
    }
}

#[tokio::test]
async fn an_extension_too_lasts_a_day_at_most() {
    let (_world, proxy) = start().await;
    let alice = jwt::mint(json!({ "sub": "alice", "exp": null }));
    let handle = ask(&proxy, &alice, &[]).await.handle();
    let longer = [("grant", &*handle), ("expires_in", "604800")];
    assert_eq!(ask(&proxy, &alice, &longer).await.expires_in(), 86_400);
    assert!(whoami(&proxy, &handle).await.expires_in() <= 86_400);
}

#[tokio::test]
async fn a_grant_ends_on_time_though_its_jwt_and_token_live_on() {
    let (world, proxy) = start().await;
    let (alice, asked) = (jwt::for_subject("alice"), Instant::now());
    let handle = ask(&proxy, &alice, &[("expires_in", "2")]).await.handle();
    until_ended(&proxy, &handle).await;
    assert!(asked.elapsed() >= Duration::from_secs(2));
    call_as(&proxy, &handle)
        .await
        .assert_error(401, "GRANT_ENDED");
    assert_eq!(world.upstream.call_count(), 0);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
}

#[tokio::test]
async fn a_grant_outlives_its_jwt_on_the_token_that_it_has() {
    let (world, proxy) = start().await;
    let expiry = jwt::now() + 3;
    let alice = jwt::mint(json!({ "sub": "alice", "exp": expiry }));
    let handle = ask(&proxy, &alice, &[]).await.handle();
    eventually("the JWT to expire", async || jwt::now() >= expiry).await;
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");

    // Nothing is left to get another with, until the host extends it.
    world.auth.tokens.revoke_all();
    call_as(&proxy, &handle).await.assert_status(401);
    assert_eq!(world.auth.exchange_count(), 1);
    grant(&proxy, "alice", &[("grant", &handle)]).await;
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
}

#[tokio::test]
async fn a_grant_in_use_is_renewed_behind_its_calls() {
    let world = World::start();
    world.auth.set_life(6);
    let proxy = required(&world).ready().await;
    let handle = grant(&proxy, "alice", &[]).await;
    let gate = hold_users(&world);
    let token_used = async || {
        assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
        world.upstream.last_call().token
    };
    let first = token_used().await;
    eventually("a renewal", async || {
        assert_eq!(token_used().await, first);
        world.auth.exchange_count() == 2
    })
    .await;
    assert_eq!(token_used().await, first, "it did not wait");
    gate.open();
    eventually("the new token", async || token_used().await != first).await;
    assert_eq!(proxy.metric("replays_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_grant_keeps_its_token_when_the_cache_drops_its_user() {
    let world = World::start();
    let proxy = required(&world).set("users.max_cached", 1).ready().await;
    let handle = grant(&proxy, "alice", &[]).await;
    for other in ["bob", "carol", "dave"] {
        call_as(&proxy, &jwt::for_subject(other))
            .await
            .assert_status(200);
        proxy.until_metric("user_cache_entries", &[], 1.0).await;
    }
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
    assert_eq!(world.auth.exchange_count(), 4);
}

#[tokio::test]
async fn a_grant_keeps_a_renewed_token_when_the_cache_lets_its_user_go() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let brief = jwt::mint(serde_json::json!({ "sub": "alice", "exp": now + 4 }));
    let handle = ask(&proxy, &brief, &[]).await.handle();
    world.auth.tokens.revoke_all();
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
    proxy.until_metric("user_cache_entries", &[], 0.0).await;
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
}
