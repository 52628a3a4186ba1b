//! A key is rotated in three rollouts.

use crate::rig::*;

const NEW_KEY: &str = "the-second-key-0123456789abcdefghijklmnop";

/// Starts a proxy with these keys.
async fn with_keys(site: &Site, keys: &[&str]) -> Proxy {
    site.launch.write("ledger.key_file", keys.join("\n"));
    site.launch.ready().await
}

/// Replaces each proxy in turn, with calls at the others. Returns how many were made.
async fn roll_out(site: &Site, fleet: &mut [Proxy; 3], keys: &[&str], handles: &[&String]) -> u64 {
    let mut attempts = Vec::new();
    for _ in 0..3 {
        let load = Load::start(&fleet[1..], handles);
        fleet[0].stop().await;
        fleet[0] = with_keys(site, keys).await;
        fleet.rotate_left(1);
        load.go_on().await;
        attempts.extend(load.finish().await);
        // What any proxy seals meanwhile, every other opens.
        for proxy in &*fleet {
            assert_works(fleet, &grant(proxy, "bob", &[]).await).await;
        }
    }
    for call in &attempts {
        assert_eq!(call.status, Some(200), "{keys:?}");
    }
    attempts.len() as u64
}

#[tokio::test]
async fn no_call_is_lost_and_no_count_is_reset() {
    let site = Site::start().await;
    let mut fleet = site.fleet().await;
    let counted = [("limit", "9999 * /load")];
    let old = grant(&fleet[0], "alice", &counted).await;
    let child = child_of(&fleet[1], &old, &[]).await;
    rpc(&fleet[2], &child, RUN, json!({ "executionId": "e1" })).await;

    let mut calls = 0;
    for keys in [[KEY, NEW_KEY], [NEW_KEY, KEY]] {
        send(&fleet[0], &old, LIMITED).await.assert_status(200);
        calls += roll_out(&site, &mut fleet, &keys, &[&old, &child]).await;
    }
    assert_eq!(remaining(&fleet[0], &old).await, 9999 - calls);
    for id in ["e1", "e2"] {
        rpc(&fleet[2], &child, RUN, json!({ "executionId": id })).await;
    }
    let runs = who(&fleet[1], &old).await["values"]["execution"].take();
    assert_eq!(runs, json!(["e1", "e2"]));
    assert_eq!(use_up(&fleet, &old, LIMITED).await, 3);

    let new = grant(&fleet[0], "carol", &counted).await;
    send(&fleet[1], &new, LIMITED).await.assert_status(200);
    let calls = roll_out(&site, &mut fleet, &[NEW_KEY], &[&new]).await;
    assert_eq!(remaining(&fleet[0], &new).await, 9999 - calls);
    assert_eq!(use_up(&fleet, &new, LIMITED).await, 4);
}

/// Two proxies that meet in a rollout, for each of the three.
const MEETINGS: [[&[&str]; 2]; 3] = [
    [&[KEY], &[KEY, NEW_KEY]],
    [&[KEY, NEW_KEY], &[NEW_KEY, KEY]],
    [&[NEW_KEY, KEY], &[NEW_KEY]],
];

#[tokio::test]
async fn in_the_midst_of_each_rollout_a_limit_is_exact_and_a_sign_out_finds_every_grant() {
    for [before, after] in MEETINGS {
        let site = Site::start().await;
        let pair = [
            with_keys(&site, before).await,
            with_keys(&site, after).await,
        ];
        assert_eq!(use_up(&pair, &jwt::for_subject("alice"), LIMITED).await, 5);
        for proxy in &pair {
            let mut handles = Vec::new();
            for issuer in &pair {
                handles.push(grant(issuer, "alice", &[("label", "task")]).await);
                handles.push(grant(issuer, "alice", &[]).await);
            }
            let by_label = [("token", &*jwt::for_subject("alice")), ("label", "task")];
            assert_eq!(revoke(proxy, &by_label).await, 2, "{after:?}");
            assert_eq!(sign_out(proxy, "alice").await, 2, "{after:?}");
            for handle in handles {
                assert_ended(&pair, &handle, "revoked").await;
            }
        }
    }
}

#[tokio::test]
async fn a_task_that_is_extended_through_a_rotation_outlives_the_old_key() {
    let site = Site::start().await;
    let before = with_keys(&site, &[KEY]).await;
    let task = grant(&before, "alice", &[("limit", "5 * *")]).await;
    let idle = grant(&before, "alice", &[]).await;
    let child = child_of(&before, &task, &[]).await;
    rpc(&before, &child, RUN, json!({ "executionId": "e1" })).await;
    let during = with_keys(&site, &[NEW_KEY, KEY]).await;
    grant(&during, "alice", &[("grant", &task)]).await;

    let after = [with_keys(&site, &[NEW_KEY]).await];
    assert_ended(&after, &idle, "unknown").await;
    let why = call_as(&after[0], &idle).await.text();
    assert_mentions(&why, &["none of this proxy's keys opens it"]);
    let keys = async |proxy: &Proxy| proxy.status().await["ledger"]["keys"].take();
    let (old, new) = (keys(&before).await, keys(&after[0]).await);
    assert_ne!(old, new);
    assert_eq!(keys(&during).await, json!([new[0], old[0]]));
    let status = Launch::default().set("admin.listen", &before.admin.address);
    let shown = status.args(&["status"]).run().await.stdout;
    assert_mentions(&shown, &[old[0].as_str().unwrap()]);
    let runs = who(&after[0], &task).await["values"]["execution"].take();
    assert_eq!(runs, json!(["e1"]));
    assert_eq!(use_up(&after, &child, "/a").await, 4);
    sign_out(&after[0], "alice").await;
    assert_ended(&after, &child, "revoked").await;
}
