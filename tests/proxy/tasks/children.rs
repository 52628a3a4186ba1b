//! Handles for sub-agents.

use serde_json::json;

use super::*;
use crate::audit::{columns, events, piped};
use crate::grants::{TOKEN, live, post_form, revoke, until_ended};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::jwt;

#[tokio::test]
async fn a_child_must_pass_each_ancestors_rules_and_learns_none_of_their_values() {
    let (world, proxy) = start().await;
    let root = [("allow", "POST /a/*"), ("deny", "* * k=hidden")];
    let root = Agent::new(&proxy, &root).await;
    let parent = root.child(&[("deny", "* /a/parent")]).await;
    let child = parent.child(&[("deny", "* /a/child")]).await;
    for (path, statuses) in [
        ("/a/any", [200, 200, 200]),
        ("/a/child", [200, 200, 403]),
        ("/a/parent", [200, 403, 403]),
        ("/b", [403, 403, 403]),
    ] {
        for (agent, status) in [&root, &parent, &child].into_iter().zip(statuses) {
            agent.assert_posts(path, &[("{}", status)]).await;
        }
    }
    let refusal = child.send("POST", "/a/any", r#"{"k":"hidden"}"#).await;
    let told = refusal.assert_error(403, "POLICY_DENIED") + &child.who().await.to_string();
    assert_mentions(&told, &["ancestor.deny"]);
    assert_hides(&told, &["hidden"]);
    assert_eq!(child.send("POST", "/a/any", "{}").await.subject(), "alice");
    assert_eq!(world.auth.exchanges().len(), 1);
}

#[tokio::test]
async fn a_call_counts_against_the_limits_of_all_its_ancestors_or_of_none() {
    let (_world, proxy) = start().await;
    let root = Agent::new(&proxy, &[("limit", "3 * *")]).await;
    let tight = root.child(&[("limit", "1 * *")]).await;
    let loose = root.child(&[("limit", "9 * *")]).await;
    tight.assert_posts("/a", &[("", 200), ("", 429)]).await;
    revoke(&proxy, &[("token", &tight.handle)]).await;
    let calls = [("", 200), ("", 200), ("", 429)];
    loose.assert_posts("/a", &calls).await;
    root.assert_posts("/a", &[("", 429)]).await;
    assert_eq!(loose.who().await["limits"][0]["remaining"], 7);
}

#[tokio::test]
async fn each_grant_has_its_own_names_which_its_descendants_replies_fill() {
    let (_world, proxy) = start().await;
    let terms = [
        ("let", "v=roots"),
        ("remember", "v id POST /echo"),
        ("allow", "POST *"),
        ("allow", "GET /$v"),
    ];
    let root = Agent::new(&proxy, &terms).await;
    root.ask(&[("allow", "GET /$v")]).await.assert_bad_request();
    let own = [("let", "v=own"), ("remember", "v other POST /echo")];
    let (child, sibling) = (root.child(&own).await, root.child(&own).await);
    root.run(json!({ "executionId": "e1" })).await;
    child.run(json!({ "executionId": "e2" })).await;
    child
        .send("POST", "/echo", r#"{"id":"a","other":"b"}"#)
        .await;
    for (agent, execution, v) in [
        (&root, json!(["e1", "e2"]), json!(["roots", "a"])),
        (&child, json!(["e2"]), json!(["own", "b"])),
        (&sibling, json!([]), json!(["own"])),
    ] {
        let values = json!({ "execution": execution, "session": [], "v": v });
        assert_eq!(agent.who().await["values"], values);
    }
    for (path, status) in [("/a", 200), ("/own", 403), ("/b", 403)] {
        assert_eq!(child.send("GET", path, "").await.status, status);
    }
}

#[tokio::test]
async fn a_child_needs_an_allow_and_neither_extends_nor_is_extended() {
    let (_world, proxy) = start().await;
    let root = Agent::new(&proxy, &[]).await;
    let mut form = vec![
        (
            "grant_type",
            "urn:ietf:params:oauth:grant-type:token-exchange",
        ),
        (
            "subject_token_type",
            "urn:ietf:params:oauth:token-type:access_token",
        ),
        ("subject_token", &root.handle),
    ];
    post_form(&proxy, TOKEN, &form).await.assert_bad_request();
    form.push(("allow", "* *"));
    let child = post_form(&proxy, TOKEN, &form).await.handle();
    for extended in [&root.handle, &child] {
        let refusal = root.ask(&[("grant", extended)]).await;
        assert_mentions(&refusal.assert_bad_request(), &["only a JWT"]);
    }
    let refusal = ask(&proxy, &jwt::for_subject("alice"), &[("grant", &child)]).await;
    assert_mentions(&refusal.assert_bad_request(), &["its root"]);
}

#[tokio::test]
async fn a_child_follows_its_parents_life_up_to_its_own() {
    let (_world, proxy) = start().await;
    let root = Agent::new(&proxy, &[("expires_in", "100")]).await;
    assert!(root.ask(&[("expires_in", "9999")]).await.expires_in() <= 100);
    let capped = root.child(&[("expires_in", "200")]).await;
    let (free, below) = (root.child(&[]).await, capped.child(&[]).await);
    let brief = root.child(&[("expires_in", "1")]).await;
    until_ended(&proxy, &brief.handle).await;
    let extend = async |life| {
        let terms = [("grant", &*root.handle), ("expires_in", life)];
        grant(&proxy, "alice", &terms).await
    };
    extend("300").await;
    for (agent, life) in [(&free, 300), (&capped, 200), (&below, 200)] {
        let left = agent.who().await["expires_in"].as_u64().unwrap();
        assert!((life - 60..=life).contains(&left), "{left} of {life}");
    }
    assert_eq!(live(&proxy, [&brief.handle]).await, [false]);
    extend("1").await;
    until_ended(&proxy, &root.handle).await;
    assert_eq!(
        live(&proxy, [&free.handle, &below.handle]).await,
        [false; 2]
    );
}

#[tokio::test]
async fn a_revocation_ends_the_descendants_and_their_streams_and_nothing_above() {
    let (world, proxy) = start().await;
    let root = Agent::new(&proxy, &[("label", "task")]).await;
    let (parent, aunt) = (root.child(&[]).await, root.child(&[]).await);
    let child = parent.child(&[]).await;
    let _feed = world.upstream.stream("/stream", &[]);
    let mut stream = child.begin("GET", "/stream", "").await;
    let head = stream.head().await;
    assert_eq!(revoke(&proxy, &[("token", &parent.handle)]).await, 2);
    assert!(stream.body(&head).await.is_err());
    let handles = [&root, &aunt, &parent, &child].map(|agent| &agent.handle);
    assert_eq!(live(&proxy, handles).await, [true, true, false, false]);
    let sign_out = [("token", &*jwt::for_subject("alice")), ("label", "task")];
    assert_eq!(revoke(&proxy, &sign_out).await, 2);
    assert_eq!(live(&proxy, handles).await, [false; 4]);
}

#[tokio::test]
async fn in_the_trail_a_child_cannot_pose_as_another_task() {
    let (_world, launch) = echoing();
    let mut proxy = launch.set("audit.output", "stdout").ready().await;
    let root = Agent::new(&proxy, &[("label", "task")]).await;
    let parent = root.child(&[]).await;
    let child = parent.child(&[("label", "other")]).await;
    child.send("GET", "/by-the-child", "").await;
    let id = async |agent: &Agent| agent.who().await["grant_id"].clone();
    let ids = [id(&child).await, id(&parent).await, id(&root).await];
    let trail = proxy.stop().await.stdout;
    let fields = [
        "label",
        "child_label",
        "grant_id",
        "parent_grant_id",
        "root_grant_id",
    ];
    let expected = json!(["task", "other", ids[0], ids[1], ids[2]]);
    for (event, at) in [("grant", 2), ("start", 0), ("request", 3)] {
        assert_eq!(columns(&events(&trail, event), &fields)[at], expected);
    }
    let roots = json!(["task", null, ids[2], null, null]);
    assert_eq!(columns(&events(&trail, "grant"), &fields)[0], roots);
    for (label, is_shown) in [("task", true), ("other", false)] {
        let shown = piped(&trail, &["audit", "--label", label]).await.stdout;
        assert_eq!(shown.contains("/by-the-child"), is_shown, "{shown}");
    }
}

#[tokio::test]
async fn a_tree_is_bounded_and_takes_no_other_grants_place() {
    let (_world, launch) = echoing();
    let proxy = launch.set("grants.max_per_user", 2).ready().await;
    let (other, root) = (Agent::new(&proxy, &[]).await, Agent::new(&proxy, &[]).await);
    let assert_full = async |agent: &Agent, limit| {
        let refusal = agent.ask(&[]).await;
        let why = refusal.assert_oauth_error(400, "LIMIT_REACHED", "invalid_request");
        assert_mentions(&why, &[limit]);
    };
    let mut deepest = root.child(&[]).await;
    for _ in 0..3 {
        deepest = deepest.child(&[]).await;
    }
    assert_full(&deepest, "5 deep").await;
    for born in 5..=1000 {
        let child = root.child(&[]).await;
        if born == 100 {
            assert_full(&child, "100 live").await;
        }
        if born >= 100 {
            revoke(&proxy, &[("token", &child.handle)]).await;
        }
    }
    assert_full(&root, "1000 sub-agents").await;
    assert_eq!(
        live(&proxy, [&other.handle, &deepest.handle]).await,
        [true; 2]
    );
}
