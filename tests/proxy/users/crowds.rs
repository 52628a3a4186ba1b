//! Many users at once: each keeps their own identity, and the proxy keeps its bounds.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{call_as, exchanges_of, hold_users, optional, required};
use crate::support::client::request;
use crate::support::{World, eventually, jwt};

fn users(count: usize) -> Vec<(String, String)> {
    let names = (0..count).map(|n| format!("user-{n}"));
    names.map(|name| (jwt::for_subject(&name), name)).collect()
}

#[tokio::test]
async fn a_thousand_users_at_once_each_act_as_themselves() {
    let world = World::start();
    let proxy = required(&world).set("exchange.timeout", 60).ready().await;
    let users = users(1000);
    let everyone = || {
        join_all(users.iter().map(async |(jwt, name)| {
            assert_eq!(call_as(&proxy, jwt).await.subject(), *name);
        }))
    };

    let gate = hold_users(&world);
    tokio::join!(everyone(), async {
        proxy.until_metric("requests_in_flight", &[], 1000.0).await;
        gate.open();
    });
    everyone().await;
    assert_eq!(world.auth.exchange_count(), 1000);
    proxy.until_metric("user_cache_entries", &[], 1000.0).await;
}

#[tokio::test]
async fn users_queue_behind_a_cap_that_the_workload_does_not_share() {
    let world = World::start();
    world.auth.set_life(2);
    let launch = optional(&world).set("users.max_concurrent_exchanges", 3);
    let proxy = launch.set("exchange.timeout", 60).ready().await;
    let gate = hold_users(&world);
    let users = users(20);

    let calls = join_all(users.iter().map(|(jwt, _)| call_as(&proxy, jwt)));
    let (replies, ()) = tokio::join!(calls, async {
        proxy.until_metric("requests_in_flight", &[], 20.0).await;
        let renewals = || exchanges_of(&world, &world.jwt);
        let before = renewals();
        eventually("two renewals", async || renewals() >= before + 2).await;
        assert_eq!(proxy.get("/").await.subject(), "workload");
        let under_way = users.iter().map(|(jwt, _)| exchanges_of(&world, jwt));
        assert_eq!(under_way.sum::<usize>(), 3);
        world.auth.set_life(900);
        gate.open();
    });
    for (reply, (_, name)) in replies.iter().zip(&users) {
        assert_eq!(reply.subject(), *name);
    }
}

#[tokio::test]
async fn a_queued_user_is_answered_when_the_timeout_ends() {
    let world = World::start();
    let launch = required(&world).set("users.max_concurrent_exchanges", 1);
    let proxy = launch.set("exchange.timeout", 1).ready().await;
    let _never_opened = hold_users(&world);
    // Were the timeout to start only on leaving the queue, these would take a minute.
    let users = users(60);
    for reply in join_all(users.iter().map(|(jwt, _)| call_as(&proxy, jwt))).await {
        reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
    }
}

#[tokio::test]
async fn a_full_queue_turns_new_users_away_and_serves_the_known_ones() {
    let world = World::start();
    let launch = optional(&world).set("exchange.timeout", 120);
    let proxy = launch.ready().await;
    let alice = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    let _never_opened = hold_users(&world);
    let mut waiting = Vec::new();
    for (jwt, _) in users(2100) {
        let mut connection = proxy.connect().await;
        let headers = [("Swirls-Subject-Token", &*jwt)];
        connection.send(request("GET", "/", &headers, b"")).await;
        waiting.push(connection);
    }
    let turned_away = [("reason", "EXCHANGE_UNAVAILABLE")];
    eventually("the queue to fill", async || {
        proxy.metric("errors_total", &turned_away).await > 0.0
    })
    .await;

    let reply = call_as(&proxy, &jwt::for_subject("bob")).await;
    reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert!(reply.header("retry-after").is_some());
    assert!(proxy.metric("requests_in_flight", &[]).await >= 2048.0);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    assert_eq!(proxy.get("/").await.subject(), "workload");
}

#[tokio::test]
async fn the_cache_stays_bounded_and_everyone_is_still_served() {
    let world = World::start();
    let proxy = required(&world).set("users.max_cached", 10).ready().await;
    let users = users(100);
    let twice = stream::iter(users.iter().chain(&users));
    let check = async |(jwt, name): &(String, String)| {
        assert_eq!(call_as(&proxy, jwt).await.subject(), *name);
    };
    twice.for_each_concurrent(8, &check).await;
    assert!(world.auth.exchange_count() > 150, "most were forgotten");
    eventually("the cache to be within its bound", async || {
        (1.0..=10.0).contains(&proxy.metric("user_cache_entries", &[]).await)
    })
    .await;
}

#[tokio::test]
async fn a_flood_of_bad_jwts_pushes_no_active_user_out() {
    let world = World::start();
    let proxy = required(&world).set("users.max_cached", 10).ready().await;
    let alice = jwt::for_subject("alice");
    for _ in 0..5 {
        assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    }
    let flood = stream::iter(0..200).for_each_concurrent(8, async |_| {
        let reply = call_as(&proxy, &jwt::forge(json!({}))).await;
        reply.assert_error(401, "USER_TOKEN_REJECTED");
    });
    flood.await;
    eventually("the cache to be within its bound", async || {
        proxy.metric("user_cache_entries", &[]).await <= 10.0
    })
    .await;
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
    assert_eq!(exchanges_of(&world, &alice), 1);
}

#[tokio::test]
async fn no_exchange_starts_too_late_to_finish() {
    let world = World::start();
    let launch = required(&world).set("users.max_concurrent_exchanges", 1);
    let proxy = launch.set("exchange.timeout", 8).ready().await;
    let _never_opened = hold_users(&world);
    let users = users(2);
    let second = async {
        eventually("the first exchange", async || {
            world.auth.exchange_count() == 1
        })
        .await;
        // Its own deadline is after the first one's, but too soon after to be of use.
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        call_as(&proxy, &users[1].0).await
    };
    let (_, reply) = tokio::join!(call_as(&proxy, &users[0].0), second);
    assert!(
        reply
            .assert_error(503, "EXCHANGE_UNAVAILABLE")
            .contains("Too many users")
    );
    assert_eq!(world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn the_longest_pause_holds_and_tells_nothing_of_another_user() {
    let world = World::start();
    let proxy = required(&world).ready().await;
    let users = users(3);
    let (gate, first) = (crate::support::Gate::default(), users[0].0.clone());
    let held = gate.clone();
    world.auth.on_exchange(move |sent| {
        let (opened, is_first) = (held.opened(), sent.jwt == first);
        async move {
            if is_first {
                opened.await;
            }
            let wait = [("Retry-After", if is_first { "1" } else { "120" })];
            Some(crate::support::reply(
                429,
                &wait,
                r#"{"error":"too many for user-1"}"#,
            ))
        }
    });
    tokio::join!(call_as(&proxy, &users[0].0), async {
        eventually("the first exchange", async || {
            world.auth.exchange_count() == 1
        })
        .await;
        call_as(&proxy, &users[1].0).await;
        gate.open();
    });
    let reply = call_as(&proxy, &users[2].0).await;
    assert!(
        !reply
            .assert_error(503, "EXCHANGE_UNAVAILABLE")
            .contains("user-1")
    );
    assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 60);
    assert_eq!(world.auth.exchange_count(), 2);
}
