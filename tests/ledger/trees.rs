//! What one task can make the store hold, and that its end always reaches its open calls.

use crate::rig::*;

#[tokio::test]
async fn a_revocation_cuts_the_stream_of_an_expired_grandchild() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let root = grant(&fleet[0], "alice", &[]).await;
    let middle = child_of(&fleet[0], &root, &[]).await;
    let leaf = child_of(&fleet[0], &middle, &[("expires_in", "2")]).await;
    let mut stream = Stream::open(&site, &fleet[1], &leaf).await;
    until_ended(&fleet[0], &leaf).await;
    // So that the next sibling finds it unwatched, and clears it away.
    fleet[1].process.signal(rustix::process::Signal::STOP);
    for key in site.store.keys() {
        if site.store.ask::<String>("TYPE", &key) == "hash" {
            site.store.ask::<()>("HDEL", (key, "watched"));
        }
    }
    child_of(&fleet[0], &root, &[]).await;
    fleet[1].process.signal(rustix::process::Signal::CONT);
    stream.assert_flows().await;
    revoke(&fleet[2], &[("token", &middle)]).await;
    promptly("the cut", stream.assert_cut()).await;
}

#[tokio::test]
async fn a_sign_out_cuts_the_stream_of_a_grant_that_made_way() {
    let site = Site::start().await;
    let proxy = (site.launch.clone().set("grants.max_per_user", "1").ready()).await;
    let first = grant(&proxy, "alice", &[]).await;
    let stream = Stream::open(&site, &proxy, &first).await;
    for _ in 0..2 {
        grant(&proxy, "alice", &[]).await;
    }
    sign_out(&proxy, "alice").await;
    promptly("the cut", stream.assert_cut()).await;
}

#[tokio::test]
async fn only_a_mark_outlasts_a_revocation_by_more_than_a_minute() {
    let site = Site::start().await;
    let fleet = [site.member(0).await];
    let root = grant(&fleet[0], "alice", &[("expires_in", "600")]).await;
    let child = child_of(&fleet[0], &root, &[]).await;
    rpc(&fleet[0], &child, RUN, json!({ "executionId": "e1" })).await;
    revoke(&fleet[0], &[("token", &root)]).await;
    let keys = site.store.keys().into_iter();
    let brief = Vec::from_iter(keys.filter(|key| site.store.ask::<i64>("TTL", key) <= 60));
    assert_eq!(brief.len(), 4, "two grants, and their values");
    site.store.ask::<()>("DEL", brief);
    for handle in [&root, &child] {
        assert_ended(&fleet, handle, "revoked").await;
    }
}

#[tokio::test]
async fn a_child_fills_its_trees_room_but_not_its_roots() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let root = grant(&fleet[0], "alice", &[]).await;
    let rules = Vec::from_iter((0..8).map(|name| format!("v{name} ids[] {READ}")));
    let terms = Vec::from_iter(rules.iter().map(|rule| ("remember", &**rule)));
    let child = child_of(&fleet[0], &root, &terms).await;
    let ids = Value::from_iter((0..1000).map(|id| format!("{id:0200}")));
    rpc(&fleet[0], &child, READ, json!({ "ids": ids })).await;
    let values = who(&fleet[1], &child).await["values"].take();
    let sets = values.as_object().unwrap().values();
    let kept: usize = sets.map(|set| set.as_array().unwrap().len()).sum();
    assert!((4000..5000).contains(&kept), "{kept}");

    let large = format!("text={}", "x".repeat(1000));
    let refusal = ask(&fleet[1], &root, &[("let", &large)]).await;
    assert_mentions(&refusal.text(), &["2 MiB"]);
    rpc(&fleet[1], &child, RUN, json!({ "executionId": "e1" })).await;
    let told = who(&fleet[2], &root).await;
    assert_eq!(told["values"]["execution"], json!(["e1"]));
    assert_eq!(told["unsettled"], 0);
    revoke(&fleet[2], &[("token", &child)]).await;
    child_of(&fleet[1], &root, &[("let", &large)]).await;
}

#[tokio::test]
async fn a_burst_is_refused_in_time_and_an_observed_limit_refuses_nothing() {
    let site = Site::start().await;
    let launch = site.launch.clone().set("policy.mode", "observe");
    let proxy = launch.set("audit.output", "stdout").ready().await;
    let handle = grant(&proxy, "alice", &[]).await;
    site.store.signal(rustix::process::Signal::STOP);
    let burst = futures_util::future::join_all((0..60).map(|_| call_as(&proxy, &handle)));
    for reply in promptly("the refusals", burst).await {
        reply.assert_error(503, "LEDGER_UNAVAILABLE");
    }
    let observed = send(&proxy, &jwt::for_subject("alice"), LIMITED).await;
    observed.assert_status(200);
}
