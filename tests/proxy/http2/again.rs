//! Every promise of forwarding holds on both protocols, so these suites run once more.
#![expect(clippy::duplicate_mod)]

#[path = "../forwarding.rs"]
mod forwarding;
#[path = "../policy/mod.rs"]
mod policy;
#[path = "../audit/receipts.rs"]
mod receipts;
#[path = "../replay.rs"]
mod replay;
#[path = "../streaming.rs"]
mod streaming;
#[path = "../tasks/mod.rs"]
mod tasks;

#[tokio::test]
async fn they_do_run_over_http2() {
    let world = crate::support::World::start();
    let proxy = world.proxy().ready().await;
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    assert_eq!(world.upstream.last_call().version, http::Version::HTTP_2);
}
