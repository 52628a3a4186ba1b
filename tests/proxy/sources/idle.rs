//! `exchange.idle_after`: a workload that makes no calls costs no tokens.

use std::time::Duration;

use tokio::time::sleep;

use crate::support::{World, eventually};

#[tokio::test]
async fn renewal_pauses_with_no_calls_and_the_next_call_ends_the_pause() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world.proxy().set("exchange.idle_after", 1).ready().await;
    proxy.until_metric("idle", &[], 1.0).await;
    let paused_at = world.auth.exchange_count();

    // Probes are not calls, and the pod stays ready while its token runs out.
    for _ in 0..10 {
        sleep(Duration::from_millis(200)).await;
        assert!(proxy.is_ready().await);
    }
    assert_eq!(world.auth.exchange_count(), paused_at);
    assert_eq!(proxy.metric("ready", &[]).await, 1.0);

    assert_eq!(proxy.get("/").await.subject(), "workload");
    assert_eq!(world.upstream.call_count(), 1, "no 401 was needed");
    assert!(world.auth.exchange_count() > paused_at);
}

#[tokio::test]
async fn calls_keep_the_renewal_going() {
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world.proxy().set("exchange.idle_after", 2).ready().await;
    eventually("renewals past idle_after", async || {
        assert_eq!(proxy.get("/").await.subject(), "workload");
        assert_eq!(proxy.metric("idle", &[]).await, 0.0);
        world.auth.exchange_count() >= 5
    })
    .await;
}

#[tokio::test]
async fn a_source_that_never_worked_does_not_become_ready_by_idling() {
    let world = World::start();
    world.write_jwt("not a JWT");
    let proxy = world.proxy().set("exchange.idle_after", 0.2).start().await;
    for _ in 0..10 {
        sleep(Duration::from_millis(100)).await;
        assert!(!proxy.is_ready().await);
    }
}
