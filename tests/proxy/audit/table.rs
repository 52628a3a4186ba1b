//! `swirls-proxy audit`

use std::process::Stdio;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{FIRST_RELEASE, HOSTILE, call_line, piped};
use crate::grants::ask;
use crate::policy::{RUN, run, run_as};
use crate::support::check::assert_mentions;
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, jwt, within};

/// Each row after the heading, without its time and with single spaces.
pub async fn rows(trail: &str, flags: &[&str]) -> Vec<String> {
    let output = piped(trail, &[&["audit"], flags].concat()).await;
    assert_eq!(output.code, Some(0));
    match output.stdout.is_empty() {
        true => assert_mentions(&output.stderr, &["none matches"]),
        false => assert_eq!(output.stderr, ""),
    }
    let row = |line: &str| {
        line.split_whitespace()
            .skip(1)
            .collect::<Vec<_>>()
            .join(" ")
    };
    output.stdout.lines().skip(1).map(row).collect()
}

#[tokio::test]
async fn it_shows_who_did_what_and_can_be_filtered() {
    let world = World::start();
    world.upstream.on(RUN, |_| async {
        json_reply(200, json!({ "json": { "executionId": "ex_1" } }))
    });
    let launch = (world.proxy().set("users.mode", "optional"))
        .set("audit.output", "stdout")
        .set("policy.allow", "* * workflowId=wf_a|wf_b")
        .set("policy.narrow.mode", "observe")
        .set("policy.narrow.allow", "* * workflowId=wf_a");
    let mut proxy = launch.ready().await;
    let handle = ask(&proxy, &jwt::for_subject("alice"), &[("label", "chat-7")])
        .await
        .handle();
    run_as(&proxy, &handle, json!({ "workflowId": "wf_a" })).await;
    run_as(
        &proxy,
        &jwt::for_subject("bob"),
        json!({ "workflowId": "wf_x" }),
    )
    .await;
    run(&proxy, "wf_b").await;
    let trail = proxy.stop().await.stdout;

    let all = rows(&trail, &[]).await;
    assert!(
        all[0].starts_with("alice chat-7 grant ") && all[0].ends_with(" issued"),
        "{all:?}"
    );
    let calls = [
        "alice chat-7 workflows.executeWorkflow workflowId=wf_a 200 executionId=ex_1",
        "bob(unverified) - workflows.executeWorkflow workflowId=wf_x 403 POLICY_DENIED by policy.allow for its workflowId",
        "workload - workflows.executeWorkflow workflowId=wf_b 200 would be denied by policy.narrow.allow for its workflowId executionId=ex_1",
    ];
    assert_eq!(all[1..], calls);
    assert_eq!(rows(&trail, &["--label", "chat-7"]).await, all[..2]);
    assert_eq!(rows(&trail, &["--subject", "bob"]).await, all[2..3]);
    assert_eq!(rows(&trail, &["--denied"]).await, all[2..]);
    assert_eq!(
        rows(&trail, &["--denied", "--subject", "workload"]).await,
        all[3..]
    );
}

#[tokio::test]
async fn text_from_an_agent_stays_text_here_and_in_check() {
    let line = |text: &&str| {
        let values = json!({ *text: text, "workflowId": text });
        call_line(
            json!({ "subject": text, "label": text, "method": text, "rule": text, "arguments": values, "results": values }),
        ) + &call_line(json!({ "path": format!("/{text}") }))
    };
    let launch = Launch::default().stdin(HOSTILE.iter().map(line).collect::<String>());
    launch.write("policy.toml", "deny = ['* *']");
    for (args, other_lines) in [
        (&["audit"][..], 1),
        (&["policy", "check", "policy.toml"], 2),
    ] {
        let table = launch.clone().args(args).run().await.stdout;
        assert_eq!(
            table.lines().count(),
            2 * HOSTILE.len() + other_lines,
            "{table}"
        );
        assert!(
            table.chars().all(|c| matches!(c, ' '..='~' | '\n' | '😀')),
            "{table:?}"
        );
        assert_mentions(
            &table,
            &[
                r#"workflowId="a workflowId=b""#,
                r#"workflowId="\", \"* *""#,
            ],
        );
    }
}

#[tokio::test]
async fn it_prints_each_line_as_it_comes_and_ends_when_nobody_reads() {
    let launch = Launch::default().args(&["audit"]);
    let mut child = launch
        .command()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut table = BufReader::new(child.stdout.take().unwrap()).lines();
    for subject in ["alice", "bob"] {
        // With the start of another line behind it.
        let line = format!("\n{}a log line", call_line(json!({ "subject": subject })));
        input.write_all(line.as_bytes()).await.unwrap();
        while !within("a row", table.next_line())
            .await
            .unwrap()
            .unwrap()
            .contains(subject)
        {}
    }
    drop(table);
    let feed = async {
        while input
            .write_all(call_line(json!({})).as_bytes())
            .await
            .is_ok()
        {}
    };
    within("the command to end", feed).await;
    assert_eq!(child.wait().await.unwrap().code(), Some(0));
}

#[tokio::test]
async fn a_pods_log_can_be_piped_in() {
    let line = call_line(json!({}));
    let log = [
        "\u{feff}plain text\n{\"level\":\"INFO\",\"message\":\"listening\"}\n",
        "{\"event\":\"login\",\"time\":\"another program's\"}\n",
        &format!("[pod/agent/swirls-proxy] 2026-03-01T10:00:00Z {line}"),
        &format!("{}\n", "x".repeat(1 << 20)),
        &line.replace('\n', "\r\n"),
        line.trim_end(),
    ];
    assert_eq!(rows(&log.concat(), &[]).await.len(), 3);
}

#[tokio::test]
async fn a_trail_reads_the_same_in_utf_16_and_among_bytes_that_are_no_text() {
    let trail = call_line(json!({ "subject": "Zoë😀" })).repeat(1000);
    let saved = format!("\u{feff}{}", trail.replace('\n', "\r\n"));
    let inputs: [Vec<u8>; 3] = [
        saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [b"\0\0caf\xe9\n", trail.as_bytes()].concat(),
    ];
    let launch = Launch::default();
    let read = async |input: &[u8]| {
        launch.write("trail", input);
        let output = launch.clone().args(&["audit", "trail"]).run().await;
        assert_eq!((output.code, &*output.stderr), (Some(0), ""));
        output.stdout
    };
    let expected = read(trail.as_bytes()).await;
    assert_eq!(expected.matches("Zoë😀").count(), 1000);
    for input in inputs {
        assert_eq!(read(&input).await, expected);
    }
}

#[tokio::test]
async fn input_that_is_no_trail_is_named_as_such() {
    for (input, code, cause) in [
        (&b"just a log\n"[..], 0, "no audit line"),
        (
            b"{\"event\":\"request\",\"time\":\"2026",
            0,
            "1 damaged line",
        ),
        (b"\x1f\x8b\x08", 2, "gzip -dc"),
        (b"{\0}\0", 2, "UTF-16 with a byte order mark"),
    ] {
        let output = piped(input, &["audit"]).await;
        assert_eq!((output.code, &*output.stdout), (Some(code), ""));
        assert_mentions(&output.stderr, &[cause]);
    }
}

#[tokio::test]
async fn it_reads_the_first_releases_trail() {
    let all = rows("", &[FIRST_RELEASE]).await;
    assert_eq!(all.len(), 15);
    assert_eq!(all[0], "workload - workflows.executeWorkflow 200");
    assert_eq!(
        all[8],
        r#""Zoë \"Z\"\u{2028}" - workflows.executeWorkflow 200"#
    );
    assert_eq!(
        rows("", &["--denied", FIRST_RELEASE, "-", FIRST_RELEASE])
            .await
            .len(),
        12
    );
}
