//! Calls with a handle.

use futures_util::future::join_all;
use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;
use crate::users::{hold_users, optional};

#[tokio::test]
async fn a_handle_that_is_not_live_never_goes_as_the_workload_in_any_mode() {
    let (_world, other_proxy) = start().await;
    let foreign = grant(&other_proxy, "alice", &[]).await;
    for mode in ["off", "optional", "required"] {
        let world = World::start();
        let proxy = world.proxy().set("users.mode", mode).ready().await;
        let mut handles = vec![foreign.clone(), foreign[..30].to_owned(), "spg_".to_owned()];
        if mode != "off" {
            let revoked = grant(&proxy, "alice", &[]).await;
            revoke(&proxy, &[("token", &revoked)]).await;
            let live = grant(&proxy, "alice", &[]).await;
            handles.extend([revoked, format!("{live}x"), live[..46].to_owned()]);
        }
        for handle in handles {
            for (name, value) in [
                ("Authorization", format!("Bearer {handle}")),
                ("Authorization", format!("bearer \t \"{handle}\"")),
                ("Authorization", format!("Token {handle}")),
                ("Authorization", handle.clone()),
                ("Swirls-Subject-Token", handle.clone()),
            ] {
                for target in ["/run", WHOAMI] {
                    let reply = proxy.call("GET", target, &[(name, &value)], "").await;
                    reply.assert_error(401, "GRANT_ENDED");
                }
            }
        }
        assert_eq!(world.upstream.call_count(), 0);
    }
}

#[tokio::test]
async fn a_grants_rules_narrow_the_policy_and_never_widen_it() {
    let world = World::start();
    let launch = required(&world).set("policy.deny", "secrets.*");
    let proxy = launch.ready().await;
    let terms = [
        ("allow", "secrets.*"),
        (
            "allow",
            "workflows.executeWorkflow workflowId=wf_* input.user=$subject",
        ),
        ("deny", "workflows.executeWorkflow workflowId=wf_x"),
    ];
    let handle = grant(&proxy, "alice", &terms).await;
    let input = |workflow, user| json!({ "workflowId": workflow, "input": { "user": user } });
    let allowed = rpc(&proxy, &handle, RUN, input("wf_a", "alice")).await;
    assert_eq!(allowed.subject(), "alice");
    for (procedure, input, list) in [
        (RUN, input("wf_a", "bob"), "grant.allow"),
        (RUN, input("wf_x", "alice"), "grant.deny"),
        ("projects.listProjects", json!({}), "grant.allow"),
        ("secrets.listSecrets", json!({}), "policy.deny"),
    ] {
        let reply = rpc(&proxy, &handle, procedure, input).await;
        assert_mentions(&reply.assert_error(403, "POLICY_DENIED"), &[list]);
    }
    assert_eq!(world.upstream.call_count(), 1);

    // They bind this handle alone, though the same token serves all three.
    let sibling = grant(&proxy, "alice", &[]).await;
    for credential in [sibling, jwt::for_subject("alice")] {
        assert_eq!(run(&proxy, &credential, "wf_x").await.subject(), "alice");
    }
}

#[tokio::test]
async fn a_grants_rules_bring_the_refusals_of_what_is_ambiguous() {
    let (world, proxy) = start().await;
    let handle = grant(&proxy, "alice", &[("deny", "secrets.*")]).await;
    let own = ("Swirls-Subject-Token", &*handle);
    for (target, headers) in [
        ("/api/rpc/projects/../secrets/listSecrets", &[own][..]),
        (
            "/api/rpc/projects/listProjects",
            &[own, ("x-orpc-batch", "buffered")],
        ),
    ] {
        let reply = proxy.call("POST", target, headers, "{}").await;
        reply.assert_error(400, "REQUEST_REFUSED");
    }
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_limit_counts_for_its_grant_and_the_policys_for_the_user() {
    let world = World::start();
    let launch = required(&world).set("policy.limits", "5/1h workflows.executeWorkflow");
    let proxy = launch.ready().await;
    let three = [("limit", "3 workflows.executeWorkflow")];
    for (subject, admitted, list, is_worth_waiting) in [
        ("alice", 3, "grant.limits", false),
        ("alice", 2, "policy.limits", true),
        ("bob", 3, "grant.limits", false),
    ] {
        let handle = grant(&proxy, subject, &three).await;
        let mut replies = join_all((0..20).map(|_| run(&proxy, &handle, "wf_a"))).await;
        replies.retain(|reply| reply.status != 200);
        assert_eq!(20 - replies.len(), admitted);
        assert_mentions(&replies[0].assert_error(429, "LIMIT_REACHED"), &[list]);
        assert_eq!(replies[0].header("retry-after").is_some(), is_worth_waiting);
    }
    assert_eq!(world.upstream.call_count(), 8);
}

#[tokio::test]
async fn a_call_is_replayed_after_a_401_and_counted_once() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let handle = grant(&proxy, "alice", &[("limit", "2 * *")]).await;
    world.auth.tokens.revoke_all();
    assert_eq!(run(&proxy, &handle, "wf_a").await.subject(), "alice");
    let calls = world.upstream.calls();
    assert_eq!((calls.len(), &calls[0].body), (2, &calls[1].body));
    assert_eq!(
        whoami(&proxy, &handle).await.json()["limits"][0]["remaining"],
        1
    );
}

#[tokio::test]
async fn a_call_that_waits_for_a_token_is_not_sent_once_its_grant_is_revoked() {
    let (world, proxy) = start().await;
    let handle = grant(&proxy, "alice", &[]).await;
    let gate = hold_users(&world);
    world.auth.tokens.revoke_all();
    let (reply, ()) = tokio::join!(run(&proxy, &handle, "wf_a"), async {
        eventually("the renewal", async || world.auth.exchange_count() == 2).await;
        revoke(&proxy, &[("token", &handle)]).await;
        gate.open();
    });
    reply.assert_error(401, "GRANT_ENDED");
    assert_eq!(
        world.upstream.call_count(),
        1,
        "only the try that got the 401"
    );
}

#[tokio::test]
async fn the_stop_file_refuses_calls_and_grants_but_not_revocations() {
    let world = World::start();
    let launch = required(&world).set_file("policy.stop_file", "");
    let proxy = launch.ready().await;
    let (kept, ended) = (
        grant(&proxy, "alice", &[]).await,
        grant(&proxy, "alice", &[]).await,
    );
    let alice = jwt::for_subject("alice");

    let gate = hold_users(&world);
    let (under_way, ()) = tokio::join!(ask(&proxy, &alice, &[]), async {
        eventually("the exchange", async || world.auth.exchange_count() == 3).await;
        launch.write("policy.stop_file", "incident 7\n");
        proxy.until_metric("stopped", &[], 1.0).await;
        gate.open();
    });
    for reply in [
        under_way,
        ask(&proxy, &alice, &[]).await,
        ask(&proxy, &alice, &[("grant", &kept)]).await,
    ] {
        let description = reply.assert_oauth_error(403, "POLICY_DENIED", "access_denied");
        assert_mentions(&description, &["incident 7"]);
    }
    call_as(&proxy, &kept)
        .await
        .assert_error(403, "POLICY_DENIED");
    assert_eq!(whoami(&proxy, &kept).await.json()["stopped"], "incident 7");
    assert_eq!(revoke(&proxy, &[("token", &ended)]).await, 1);

    launch.write("policy.stop_file", "");
    proxy.until_metric("stopped", &[], 0.0).await;
    assert_eq!(live(&proxy, [&kept, &ended]).await, [true, false]);
}
