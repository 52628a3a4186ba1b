//! Every key expires, and none too soon.

use crate::rig::*;
use crate::support::token_endpoint::JSON;
use crate::support::{Gate, reply};

const HOUR: i64 = 3600;

#[track_caller]
fn assert_all_expire(store: &Store) {
    let keys = store.keys();
    assert!(!keys.is_empty());
    for key in keys {
        let (life, name): (i64, _) = (store.ask("TTL", &key), String::from_utf8_lossy(&key));
        assert!(name.starts_with("swirls-proxy:"), "{name}");
        assert!(life != -1 && life < 48 * HOUR, "{name} lives {life} s");
    }
}

#[tokio::test]
async fn each_operation_leaves_only_keys_that_expire() {
    let site = Site::start().await;
    let (store, proxy) = (&site.store, site.launch.ready().await);
    let terms = [("limit", "9 * *"), ("limit", "9/1h * *"), ("label", "task")];
    let root = grant(&proxy, "alice", &terms).await;
    assert_all_expire(store);
    let child = child_of(&proxy, &root, &terms).await;
    assert_all_expire(store);
    send(&proxy, &child, LIMITED).await.assert_status(200);
    assert_all_expire(store);
    rpc(&proxy, &child, RUN, json!({ "executionId": "e1" })).await;
    assert_all_expire(store);
    grant(&proxy, "alice", &[("grant", &root)]).await;
    assert_all_expire(store);
    site.world.auth.tokens.revoke_all();
    call_as(&proxy, &child).await.assert_status(200);
    assert_all_expire(store);

    site.world.upstream.server.go_down().await;
    let refunded = send(&proxy, &jwt::for_subject("bob"), LIMITED).await;
    assert_eq!(refunded.status, 502);
    for token in [child, "spg_unknown".into(), jwt::for_subject("alice")] {
        revoke(&proxy, &[("token", &token)]).await;
        assert_all_expire(store);
    }
}

#[tokio::test]
async fn a_reply_that_comes_after_its_grants_keys_expired_leaves_none_behind() {
    let site = Site::start().await;
    let (gate, upstream) = (Gate::default(), &site.world.upstream);
    let held = gate.clone();
    upstream.on("/slow", move |_| {
        held.then(reply(200, JSON, r#"{"id":"a"}"#))
    });
    let proxy = site.launch.ready().await;
    let handle = grant(&proxy, "alice", &[("remember", "v id * *")]).await;
    tokio::join!(send(&proxy, &handle, "/slow"), async {
        eventually("the call", async || upstream.call_count() == 1).await;
        site.store.run("FLUSHALL");
        gate.open();
    });
    grant(&proxy, "bob", &[]).await;
    assert_all_expire(&site.store);
}

#[tokio::test]
async fn all_that_a_grant_needs_lasts_as_long_as_its_extension() {
    let site = Site::start().await;
    let proxy = site.launch.ready().await;
    let root = grant(&proxy, "alice", &[("limit", "5 * *"), ("label", "task")]).await;
    let child = child_of(&proxy, &root, &[]).await;
    let brief = grant(&proxy, "alice", &[]).await;
    let revoked = grant(&proxy, "alice", &[("expires_in", "3000")]).await;
    rpc(&proxy, &child, RUN, json!({ "executionId": "e1" })).await;
    send(&proxy, &child, LIMITED).await.assert_status(200);
    grant(&proxy, "alice", &[("grant", &root), ("expires_in", "3000")]).await;
    revoke(&proxy, &[("token", &revoked)]).await;
    grant(&proxy, "alice", &[]).await;

    // As if 2,900 s had passed.
    for key in site.store.keys() {
        if site.store.ask::<i64>("TTL", &key) < 2900 {
            site.store.ask::<()>("DEL", &key);
        }
    }
    let later = [site.launch.ready().await];
    assert_ended(&later, &brief, "unknown").await;
    assert_ended(&later, &revoked, "revoked").await;
    let runs = who(&later[0], &child).await["values"]["execution"].take();
    assert_eq!(runs, json!(["e1"]));
    assert_eq!(use_up(&later, &child, "/a").await, 3);
    assert_eq!(use_up(&later, &jwt::for_subject("alice"), LIMITED).await, 4);
    let by_label = [("token", &*jwt::for_subject("alice")), ("label", "task")];
    assert_eq!(revoke(&later[0], &by_label).await, 2);
}
