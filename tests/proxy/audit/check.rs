//! `swirls-proxy policy check`

use serde_json::json;

use super::{FIRST_RELEASE, call_line};
use crate::policy::run_as;
use crate::support::check::assert_mentions;
use crate::support::process::Output;
use crate::support::{Launch, World, jwt};

pub async fn check(policy: &str, trail: &str, more: &[&str]) -> Output {
    let launch = Launch::default().args(&["policy", "check", "policy.toml"]);
    launch.write("policy.toml", policy);
    launch.args(more).stdin(trail).run().await
}

#[track_caller]
pub fn assert_finds(output: &Output, denied: u32, unknown: u32) {
    assert_mentions(
        &output.stdout,
        &[&format!("would deny {denied}, and can't judge {unknown}.")],
    );
    assert_eq!(output.code, Some(denied.min(1) as i32));
}

#[tokio::test]
async fn it_lists_the_very_calls_that_the_proxy_would_deny() {
    let world = World::start();
    let policy = "[policy]\nallow = ['workflows.executeWorkflow workflowId=wf_a*']\n\
                  deny = ['* * $subject=eve']\nlimits = ['2/1h workflows.*']\n";
    let launch = world
        .proxy()
        .set("users.mode", "optional")
        .set("audit.output", "stdout");
    let mut open = launch.ready().await;
    let config = launch.write("policy.toml", policy);
    let bound = launch.args(&["--config", &config]).ready().await;
    let mut denied = Vec::new();
    for (user, workflow) in [
        ("alice", "wf_a1"),
        ("alice", "wf_x2"),
        ("alice", "wf_a3"),
        ("alice", "wf_a4"),
        ("bob", "wf_a5"),
        ("eve", "wf_a6"),
    ] {
        let (user, input) = (jwt::for_subject(user), json!({ "workflowId": workflow }));
        run_as(&open, &user, input.clone()).await.assert_status(200);
        denied.extend((run_as(&bound, &user, input).await.status != 200).then_some(workflow));
    }
    assert_eq!(denied, ["wf_x2", "wf_a4", "wf_a6"]);
    let trail = open.stop().await.stdout;
    for mode in ["enforce", "observe"] {
        let output = check(&format!("{policy}mode = '{mode}'"), &trail, &["-"]).await;
        assert_finds(&output, 3, 0);
        assert_mentions(
            &output.stdout,
            &[&denied[..], &["policy.toml#allow", "2/1h", "$subject=eve"]].concat(),
        );
    }
    assert_finds(&check("allow = ['workflows.*']", &trail, &[]).await, 0, 0);
}

#[tokio::test]
async fn it_says_which_calls_the_record_is_not_enough_for() {
    let policy = "deny = ['* * input.kind=bad', '* * $subject=eve']";
    let with = |kind| call_line(json!({ "arguments": { "input.kind": kind } }));
    for (line, why) in [
        (call_line(json!({})), "audit.arguments"),
        (with(json!(null)), "input.kind"),
        (
            call_line(json!({ "path": "/mcp", "arguments": null })),
            "does not tell input.kind",
        ),
        (
            call_line(json!({ "path": "/chat/web/p/c", "arguments": null })),
            "does not tell input.kind",
        ),
        (call_line(json!({ "subject": null })), "subject"),
    ] {
        let output = check(policy, &line, &[]).await;
        assert_finds(&output, 0, 1);
        assert_mentions(&output.stdout, &[why]);
    }
    // Told what was recorded, it knows that a field that is left out was absent.
    let trail = call_line(json!({})) + &with(json!("bad"));
    assert_finds(
        &check(policy, &trail, &["--set", "audit.arguments=input.kind"]).await,
        1,
        0,
    );
}

#[tokio::test]
async fn limits_are_counted_by_the_recorded_times_and_for_each_process() {
    let at = |hour: u32, process: &str| {
        call_line(
            json!({ "time": format!("2026-03-01T{hour}:00:00.000Z"), "request_id": format!("{process}-1") }),
        )
    };
    for (trail, denied) in [
        ([at(10, "a"), at(10, "a"), at(11, "a")], 1),
        ([at(10, "a"), at(10, "b"), at(11, "a")], 0),
        // As rotated files come from a shell's `*`.
        ([at(15, "a"), at(10, "a"), at(11, "a")], 0),
        ([at(15, "a"), at(10, "a"), at(10, "a")], 1),
    ] {
        assert_finds(
            &check("limits = ['1/30m * *']", &trail.concat(), &[]).await,
            denied,
            0,
        );
    }
}

#[tokio::test]
async fn it_reads_the_first_releases_trail() {
    let output = check(
        "deny = ['projects.*', 'workflows.executeWorkflow workflowId=wf_x']",
        "",
        &[FIRST_RELEASE],
    )
    .await;
    assert_finds(&output, 1, 8);
    assert_mentions(
        &output.stdout,
        &["projects.listProjects", "Of 14 recorded calls"],
    );
    assert_eq!(output.stderr, "");
}

#[tokio::test]
async fn a_bad_file_or_a_missing_trail_is_exit_2() {
    assert_finds(&check("deny = ['secrets.*']", "", &[]).await, 0, 0);
    for (policy, more, cause) in [
        ("allow = []", &[][..], "empty"),
        ("deny = ['secrets.*']", &["gone.jsonl"], "gone.jsonl"),
    ] {
        let output = check(policy, "", more).await;
        assert_eq!(output.code, Some(2));
        assert_mentions(&output.stderr, &[cause]);
    }
}

#[tokio::test]
async fn input_with_no_call_is_exit_2_unless_it_is_empty() {
    let policy = "deny = ['secrets.*']";
    assert_finds(&check(policy, "\u{feff}\r\n", &[]).await, 0, 0);
    for input in [
        "Error from server (NotFound)\n".to_owned(),
        call_line(json!({ "event": "exchange" })),
        call_line(json!({ "path": "/.swirls-proxy/whoami" })),
        call_line(json!({ "status": "200" })),
    ] {
        let output = check(policy, &input, &[]).await;
        assert_eq!(output.code, Some(2), "{input}");
        assert_mentions(&output.stderr, &["no recorded call", "audit.output"]);
    }
}

#[tokio::test]
async fn it_adds_up_sums_and_says_that_no_list_is_recorded() {
    let spending = |amount| call_line(json!({ "arguments": { "input.amount": amount } }));
    let amounts = [json!(60), json!(40.5), json!(40), json!("1"), json!(null)];
    let policy = "limits = ['100/1h sum(input.amount) workflows.executeWorkflow']";
    let output = check(policy, &amounts.map(spending).concat(), &[]).await;
    assert_finds(&output, 2, 1);
    assert_mentions(&output.stdout, &["past the limit", "tell input.amount"]);
    for policy in [
        "allow = ['workflows.executeWorkflow input.to[]=a']",
        "deny = ['workflows.executeWorkflow input.to[]=a']",
        "limits = ['5/1h sum(input.to[]) workflows.executeWorkflow']",
    ] {
        let output = check(policy, &call_line(json!({})), &[]).await;
        assert_finds(&output, 0, 1);
        assert_mentions(&output.stdout, &["input.to[]", "takes no list"]);
    }
    for (policy, fix) in [
        ("allow = ['GET /a/$name']", "GET /a/*"),
        ("deny = ['* * id=$execution']", "double quotes"),
        ("limits = ['5 sum(n) * *']", "period"),
    ] {
        let output = check(policy, "", &[]).await;
        assert_eq!(output.code, Some(2));
        assert_mentions(&output.stderr, &["policy.toml", fix]);
    }
}
