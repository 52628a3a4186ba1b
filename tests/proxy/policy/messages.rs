//! What a refusal tells the caller, and what it tells the trail.

use serde_json::json;

use super::run_as;
use crate::audit::{columns, events};
use crate::grants::ask;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::{World, jwt};

#[tokio::test]
async fn the_nearest_allow_rule_gives_the_field_in_any_order() {
    let world = World::start();
    let alice = jwt::for_subject("alice");
    let refund =
        "workflows.executeWorkflow input.user=$subject input.amount<=100 workflowId=refund";
    let triage = "workflows.executeWorkflow workflowId=triage input.ticket=7";
    for rules in [[refund, triage], [triage, refund]] {
        let launch = world
            .proxy()
            .set("users.mode", "optional")
            .set("audit.output", "stdout");
        let mut proxy = launch.set("policy.allow", json!(rules)).ready().await;
        let cases = [
            (
                "refund",
                json!({ "user": "alice", "amount": 500, "ticket": 7 }),
                "input.amount",
            ),
            (
                "refund",
                json!({ "user": "bob", "amount": 500, "ticket": 7 }),
                "input.user",
            ),
            (
                "triage",
                json!({ "user": "alice", "amount": 5 }),
                "input.ticket",
            ),
            ("other", json!({}), "workflowId"),
        ];
        for (workflow, input, field) in &cases {
            let input = json!({ "workflowId": workflow, "input": input });
            let message = run_as(&proxy, &alice, input)
                .await
                .assert_error(403, "POLICY_DENIED");
            assert_mentions(&message, &[&format!("`{field}`")]);
        }
        let calls = events(&proxy.stop().await.stdout, "request");
        assert_eq!(
            columns(&calls, &["field"]),
            json!(cases.map(|(.., field)| [field]))
        );
    }
}

#[tokio::test]
async fn a_caller_learns_no_value_of_a_policys_rule() {
    let world = World::start();
    let deny = "* * $subject=carol|dave@corp.test";
    let launch = (world.proxy().set("users.mode", "optional"))
        .set("audit.output", "stdout")
        .set("policy.deny", deny)
        .set("policy.limits", "1/1h * * $subject=erin|dave@corp.test");
    let mut proxy = launch.ready().await;
    let [carol, erin] = ["carol", "erin"].map(jwt::for_subject);
    let denied = run_as(&proxy, &carol, json!({})).await;
    run_as(&proxy, &erin, json!({})).await.assert_status(200);
    let limited = run_as(&proxy, &erin, json!({})).await;
    for (message, list) in [
        (denied.assert_error(403, "POLICY_DENIED"), "policy.deny"),
        (limited.assert_error(429, "LIMIT_REACHED"), "policy.limits"),
    ] {
        assert_mentions(&message, &[list, "$subject"]);
        assert_hides(&message, &["dave"]);
    }
    assert_eq!(
        events(&proxy.stop().await.stdout, "request")[0]["rule"],
        deny
    );
}

#[tokio::test]
async fn a_grants_own_refusal_sends_the_agent_to_its_host() {
    let world = World::start();
    let proxy = world.proxy().set("users.mode", "optional").ready().await;
    let terms = [
        ("allow", "* * workflowId=a*"),
        ("deny", "* * workflowId=ax"),
    ];
    let handle = ask(&proxy, &jwt::for_subject("alice"), &terms)
        .await
        .handle();
    for (workflow, cause) in [("b", "grant.allow"), ("ax", "`* * workflowId=ax`")] {
        let reply = run_as(&proxy, &handle, json!({ "workflowId": workflow })).await;
        let message = reply.assert_error(403, "POLICY_DENIED");
        assert_mentions(&message, &[cause, "its host"]);
        assert_hides(&message, &["runs the proxy"]);
    }
}
