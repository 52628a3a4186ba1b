//! When a user's JWT is exchanged, and when its last result is used again.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use super::{call_as, exchanges_of, hold_users, optional, required};
use crate::support::client::request;
use crate::support::upstream::unauthorized;
use crate::support::{World, eventually, jwt, reply};

#[tokio::test]
async fn concurrent_calls_of_one_user_share_one_exchange() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let gate = hold_users(&world);
    let alice = jwt::for_subject("alice");

    let calls = join_all((0..100).map(|_| call_as(&proxy, &alice)));
    let (replies, ()) = tokio::join!(calls, async {
        proxy.until_metric("requests_in_flight", &[], 100.0).await;
        gate.open();
    });
    assert!(replies.iter().all(|reply| reply.subject() == "alice"));
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    assert_eq!(world.auth.exchange_count(), 1);
    let labels = [("identity", "user"), ("result", "ok")];
    assert_eq!(proxy.metric("exchanges_total", &labels).await, 1.0);
}

#[tokio::test]
async fn a_shared_exchange_outlives_the_call_that_began_it() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let gate = hold_users(&world);
    let alice = jwt::for_subject("alice");

    let mut first = proxy.connect().await;
    let headers = [("Swirls-Subject-Token", &*alice)];
    first.send(request("GET", "/", &headers, b"")).await;
    eventually("the exchange", async || world.auth.exchange_count() == 1).await;
    let (second, ()) = tokio::join!(call_as(&proxy, &alice), async {
        proxy.until_metric("requests_in_flight", &[], 2.0).await;
        drop(first);
        sleep(Duration::from_millis(100)).await;
        gate.open();
    });
    assert_eq!(second.subject(), "alice");
    assert_eq!(world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn a_forged_jwt_never_gets_a_cached_users_token() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let claims = jwt::claims(json!({ "sub": "alice" }));
    let alice = jwt::mint(claims.clone());
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    let (_, signature) = alice.rsplit_once('.').unwrap();
    let other_claims = jwt::for_subject("alice");
    let (other_claims, _) = other_claims.rsplit_once('.').unwrap();
    for forged in [
        jwt::forge(claims),
        format!("{other_claims}.{signature}"),
        jwt::forge(json!({ "sub": "workload" })),
    ] {
        let reply = call_as(&proxy, &forged).await;
        reply.assert_error(401, "USER_TOKEN_REJECTED");
    }
    assert_eq!(world.upstream.call_count(), 1);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    assert_eq!(exchanges_of(&world, &alice), 1, "nor does it evict her");
}

#[tokio::test]
async fn an_entry_ends_with_its_jwt_though_the_token_lives_on() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let expiry = jwt::now() + 4;
    let alice = jwt::mint(json!({ "sub": "alice", "exp": expiry }));
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    eventually("the JWT to expire", async || jwt::now() >= expiry).await;
    let reply = call_as(&proxy, &alice).await;
    reply.assert_error(401, "USER_TOKEN_EXPIRED");
    assert_eq!(world.upstream.call_count(), 1);
}

#[tokio::test]
async fn a_token_is_renewed_only_on_demand_and_never_sent_expired() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = required(&world).ready().await;
    let alice = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    sleep(Duration::from_secs(2)).await;
    assert_eq!(world.auth.exchange_count(), 1);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    assert_eq!(world.auth.exchange_count(), 2);
    assert_eq!(world.upstream.call_count(), 2, "no 401 was needed");
}

#[tokio::test]
async fn a_refusal_is_remembered_for_ten_seconds_and_for_that_jwt_alone() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let alice = jwt::for_subject("alice");
    let began = Instant::now();
    world
        .auth
        .answer_with(400, json!({ "error": "invalid_grant" }));
    let reply = call_as(&proxy, &alice).await;
    reply.assert_error(401, "USER_TOKEN_REJECTED");

    world.auth.recover();
    let fresh = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &fresh).await.subject(), "alice");
    eventually("the refusal to be forgotten", async || {
        call_as(&proxy, &alice).await.status == 200
    })
    .await;
    assert!(began.elapsed() >= Duration::from_secs(10));
    assert_eq!(exchanges_of(&world, &alice), 2);
}

#[tokio::test]
async fn an_outage_spares_cached_users_and_is_not_hammered() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let (alice, bob) = (jwt::for_subject("alice"), jwt::for_subject("bob"));
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    world.auth.answer_with(503, "down");
    for _ in 0..100 {
        let reply = call_as(&proxy, &bob).await;
        reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
    }
    assert!(exchanges_of(&world, &bob) < 25);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    world.auth.recover();
    eventually("bob", async || call_as(&proxy, &bob).await.status == 200).await;
}

#[tokio::test]
async fn retry_after_holds_a_users_next_exchange_back() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let alice = jwt::for_subject("alice");
    let slow_down = |_| async { Some(reply(429, &[("retry-after", "2")], "")) };
    world.auth.on_exchange(slow_down);
    let reply = call_as(&proxy, &alice).await;
    reply.assert_error(503, "EXCHANGE_UNAVAILABLE");

    world.auth.recover();
    eventually("alice", async || {
        call_as(&proxy, &alice).await.status == 200
    })
    .await;
    let exchanges = world.auth.exchanges();
    assert!(exchanges[1].at - exchanges[0].at >= Duration::from_secs(2));
}

#[tokio::test]
async fn revoked_tokens_are_replaced_once_each_and_every_call_runs_once() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let names: Vec<_> = (0..10).map(|n| format!("user-{n}")).collect();
    let jwts: Vec<_> = names.iter().map(|name| jwt::for_subject(name)).collect();
    join_all(jwts.iter().map(|jwt| call_as(&proxy, jwt))).await;

    world.auth.tokens.revoke_all();
    let calls = jwts.iter().cycle().take(100);
    let replies = join_all(calls.map(|jwt| call_as(&proxy, jwt))).await;
    for (reply, name) in replies.iter().zip(names.iter().cycle()) {
        assert_eq!(reply.subject(), *name);
    }
    let calls = world.upstream.calls();
    let ran = calls.iter().filter(|call| call.subject.is_some());
    assert_eq!(ran.filter(|call| call.body == "{}").count(), 110);
    assert!(jwts.iter().all(|jwt| exchanges_of(&world, jwt) == 2));
    assert_eq!(exchanges_of(&world, &world.jwt), 1);
}

#[tokio::test]
async fn a_replay_never_borrows_the_workloads_token() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let alice = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    world.upstream.on("/run", |_| async { unauthorized() });
    world
        .auth
        .answer_with(400, json!({ "error": "invalid_grant" }));
    call_as(&proxy, &alice).await.assert_status(401);
    let calls = world.upstream.calls();
    assert_eq!(calls.len(), 2);
    assert_eq!(calls[1].subject.as_deref(), Some("alice"));
}

#[tokio::test]
async fn a_route_that_always_says_401_costs_few_exchanges() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    world.upstream.on("/run", |_| async { unauthorized() });
    let alice = jwt::for_subject("alice");
    for _ in 0..50 {
        call_as(&proxy, &alice).await.assert_status(401);
    }
    assert!(world.auth.exchange_count() <= 4);
}
