//! What the audit trail and the metrics say of grants.

use serde_json::json;

use super::*;
use crate::audit::{columns, events};

#[tokio::test]
async fn a_grant_is_followed_from_its_issue_to_a_call_after_its_end() {
    let world = World::start();
    let mut proxy = required(&world).set("audit.output", "stdout").ready().await;
    let terms = [
        ("allow", RUN),
        ("deny", "* * workflowId=wf_x"),
        ("limit", "1 * *"),
        ("label", "task"),
    ];
    let issued = ask(&proxy, &jwt::for_subject("alice"), &terms).await;
    let (handle, id) = (issued.handle(), &issued.json()["grant_id"]);
    for workflow in ["wf_a", "wf_x", "wf_a"] {
        run(&proxy, &handle, workflow).await;
    }
    grant(
        &proxy,
        "alice",
        &[("grant", &handle), ("expires_in", "300")],
    )
    .await;
    for _ in 0..2 {
        revoke(&proxy, &[("token", &handle)]).await;
    }
    run(&proxy, &handle, "wf_a").await;
    for action in ["issued", "extended", "revoked"] {
        assert_eq!(
            proxy.metric("grants_total", &[("action", action)]).await,
            1.0
        );
    }

    let trail = proxy.stop().await.stdout;
    let (grants, mut calls) = (events(&trail, "grant"), events(&trail, "request"));
    let expected = json!([
        ["issued", 120, [terms[0].1], [terms[1].1], [terms[2].1]],
        ["extended", 300, null, null, null],
        ["revoked", null, null, null, null],
    ]);
    assert_eq!(
        columns(
            &grants,
            &["action", "expires_in", "allow", "deny", "limits"]
        ),
        expected
    );
    calls.retain(|call| call["path"].as_str().unwrap().starts_with("/api/"));
    let expected = json!([
        [200, "allowed", null, null],
        [403, "denied", "POLICY_DENIED", terms[1].1],
        [429, "denied", "LIMIT_REACHED", terms[2].1],
        [401, "refused", "GRANT_ENDED", null],
    ]);
    assert_eq!(
        columns(&calls, &["status", "decision", "error", "rule"]),
        expected
    );
    let all = [grants, calls].concat();
    assert_eq!(
        columns(&all, &["grant_id", "subject", "label", "subject_verified"]),
        Value::from(vec![json!([id, "alice", "task", null]); 7])
    );
}

#[tokio::test]
async fn the_ledger_in_memory_counts_its_live_grants() {
    let world = World::start();
    let proxy = required(&world).in_memory().ready().await;
    let assert_live = async |count: u8| {
        assert_eq!(proxy.metric("grants_live", &[]).await, f64::from(count));
        assert_eq!(proxy.status().await["grants"], count);
    };
    let handle = grant(&proxy, "alice", &[]).await;
    grant(&proxy, "alice", &[("grant", &handle)]).await;
    assert_live(1).await;
    until_ended(&proxy, &grant(&proxy, "bob", &[("expires_in", "1")]).await).await;
    assert_live(1).await;
    revoke(&proxy, &[("token", &handle)]).await;
    assert_live(0).await;
}

#[tokio::test]
async fn a_refused_request_names_its_subject_and_says_if_that_is_only_a_claim() {
    let world = World::start();
    let launch = required(&world).set("audit.output", "stdout");
    let mut proxy = launch.in_memory().set("grants.max", 1).ready().await;
    grant(&proxy, "alice", &[]).await;
    for jwt in [
        jwt::for_subject("bob"),
        jwt::forge(json!({ "sub": "carol" })),
        jwt::mint(json!({ "sub": "dave", "exp": 1 })),
    ] {
        ask(&proxy, &jwt, &[]).await;
    }
    let trail = proxy.stop().await.stdout;
    let expected = json!([
        ["alice", null, "allowed"],
        ["bob", null, "refused"],
        ["carol", false, "refused"],
        ["dave", false, "refused"],
    ]);
    let names = ["subject", "subject_verified", "decision"];
    assert_eq!(columns(&events(&trail, "request"), &names), expected);
    assert_eq!(events(&trail, "grant").len(), 1);
}

#[tokio::test]
async fn a_handle_is_hidden_even_as_a_method_or_a_claimed_subject() {
    let world = World::start();
    let mut proxy = required(&world).set("audit.output", "stdout").ready().await;
    let handle = grant(&proxy, "alice", &[]).await;
    proxy.call(&handle, "/", &[], "").await;
    call_as(&proxy, &jwt::forge(json!({ "sub": handle }))).await;
    let output = proxy.stop().await;
    assert_eq!(events(&output.stdout, "request").len(), 3);
    crate::support::check::assert_hides(&(output.stdout + &output.stderr), &[&handle]);
}
