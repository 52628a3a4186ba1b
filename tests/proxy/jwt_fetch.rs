//! When a JWT is fetched from an endpoint, and when the last one is reused.

use std::collections::HashSet;
use std::future::ready;
use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, Server, World, eventually, jwt, reply};

/// An endpoint that mints a JWT of this life for each request, and a proxy that uses it.
fn endpoint(world: &World, life: i64) -> (Server, Launch) {
    let server = Server::start(None, move |_| {
        ready(reply(
            200,
            &[],
            jwt::mint(json!({ "exp": jwt::now() + life })),
        ))
    });
    let launch = world
        .proxy()
        .unset("source.path")
        .set("source.url", server.url());
    (server, launch)
}

fn distinct_jwts(world: &World) -> usize {
    let jwts = world.auth.exchanges().into_iter().map(|sent| sent.jwt);
    jwts.collect::<HashSet<_>>().len()
}

#[tokio::test]
async fn an_endpoint_that_comes_up_late_is_picked_up() {
    let world = World::start();
    let (source, launch) = endpoint(&world, 3600);
    source.go_down().await;
    let proxy = launch.start().await;
    proxy
        .get("/run")
        .await
        .assert_error(503, "SOURCE_UNAVAILABLE");

    sleep(Duration::from_secs(3)).await;
    source.come_up();
    proxy.until_ready().await;
    assert_eq!(proxy.get("/run").await.subject(), "workload");
}

#[tokio::test]
async fn one_jwt_serves_retries_and_renewals_until_it_is_refused() {
    let world = World::start();
    let (_source, launch) = endpoint(&world, 3600);
    world.auth.set_life(2);
    world.auth.answer_with(500, "oops");
    let proxy = launch.start().await;
    eventually("an attempt", async || world.auth.exchange_count() > 0).await;
    world.auth.recover();
    eventually("a renewal", async || world.auth.tokens.all().len() > 1).await;
    assert_eq!(distinct_jwts(&world), 1);
    assert_eq!(proxy.metric("source_fetches_total", &[]).await, 1.0);

    let first = world.auth.exchanges().remove(0).jwt;
    world.auth.on_exchange(move |sent| {
        ready((sent.jwt == first).then(|| json_reply(400, json!({ "error": "invalid_grant" }))))
    });
    eventually("another JWT", async || distinct_jwts(&world) == 2).await;
}

#[tokio::test]
async fn a_jwt_near_its_expiry_is_replaced() {
    let world = World::start();
    let (_source, launch) = endpoint(&world, 4);
    world.auth.set_life(2);
    // Were a refusal the only reason to fetch, this would keep the first JWT for good.
    world
        .auth
        .on_exchange(|sent| ready(sent.subject.is_none().then(|| reply(500, &[], ""))));
    let proxy = launch.ready().await;
    eventually("another JWT", async || distinct_jwts(&world) > 1).await;
    assert_eq!(proxy.get("/run").await.subject(), "workload");
}
