//! An agent can't keep a call, or what came of it, out of the trail.

use std::future::pending;

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{columns, events};
use crate::grants::{Fields, REVOKE, ask, post_form};
use crate::policy::RUN;
use crate::support::check::assert_mentions;
use crate::support::client::{chunk, head, request};
use crate::support::token_endpoint::json_reply;
use crate::support::{Connection, Gate, Proxy, World, eventually, jwt};
use crate::users::required;

const JSON: (&str, &str) = ("Content-Type", "application/json");
const INPUT: &str = r#"{"json":{"workflowId":"wf_refund"}}"#;

struct Agent {
    world: World,
    proxy: Proxy,
    handle: String,
    bearer: String,
}

impl Agent {
    async fn start() -> Self {
        let world = World::start();
        let proxy = required(&world).set("audit.output", "stdout").ready().await;
        let handle = ask(&proxy, &jwt::for_subject("alice"), &[("label", "task")]).await;
        let handle = handle.handle();
        Self {
            bearer: format!("Bearer {handle}"),
            world,
            proxy,
            handle,
        }
    }

    async fn send(
        &self,
        method: &str,
        target: &str,
        more: &[(&str, &str)],
        body: &str,
    ) -> Connection {
        let headers = [&[("Authorization", &*self.bearer)], more].concat();
        let mut app = self.proxy.connect().await;
        app.send(request(method, target, &headers, body.as_bytes()))
            .await;
        app
    }

    async fn until_sent(&self, calls: usize) {
        eventually("the calls", async || {
            self.world.upstream.call_count() == calls
        })
        .await;
    }

    /// Holds the replies to runs back until the gate opens.
    fn hold_replies(&self) -> Gate {
        let (gate, output) = (Gate::default(), json!({"json": {"executionId": "exec_1"}}));
        let held = gate.clone();
        (self.world.upstream).on(RUN, move |_| held.then(json_reply(200, output.clone())));
        gate
    }

    async fn runs(&mut self, names: &[&str]) -> Value {
        let mut calls = events(&self.proxy.stop().await.stdout, "request");
        calls.retain(|call| call["path"] == RUN);
        columns(&calls, names)
    }
}

#[tokio::test]
async fn a_run_has_its_result_though_its_caller_hung_up_or_was_revoked() {
    let mut agent = Agent::start().await;
    let gate = agent.hold_replies();
    let gone = agent.send("POST", RUN, &[JSON], INPUT).await;
    let mut revoked = agent.send("POST", RUN, &[JSON], INPUT).await;
    agent.until_sent(2).await;
    let (mut gone, mut writer) = gone.split();
    tokio::io::AsyncWriteExt::shutdown(&mut writer.stream)
        .await
        .unwrap();
    assert_eq!(gone.until_closed().await, b"");
    post_form(&agent.proxy, REVOKE, &[("token", &agent.handle)]).await;
    revoked.reply().await.assert_error(401, "GRANT_ENDED");
    assert_eq!(revoked.until_closed().await, b"");

    gate.open();
    let mut runs = agent.runs(&["status", "results"]).await;
    (runs.as_array_mut().unwrap()).sort_by_key(|run| run[0].as_u64());
    let results = json!({"executionId": "exec_1"});
    assert_eq!(runs, json!([[401, results], [499, results]]));
}

#[tokio::test]
#[ignore = "it takes half a minute"]
async fn a_run_that_is_never_answered_has_an_unknown_result() {
    let mut agent = Agent::start().await;
    agent.world.upstream.on(RUN, |_| pending());
    let app = agent.send("POST", RUN, &[JSON], INPUT).await;
    agent.until_sent(1).await;
    drop(app);
    tokio::time::sleep(std::time::Duration::from_secs(25)).await;
    assert_eq!(agent.proxy.metric("requests_in_flight", &[]).await, 1.0);
    agent
        .proxy
        .until_metric("requests_in_flight", &[], 0.0)
        .await;
    let expected = json!([[499, { "executionId": null }]]);
    assert_eq!(agent.runs(&["status", "results"]).await, expected);
}

#[tokio::test]
async fn every_call_that_left_has_a_line_after_a_kill() {
    let mut agent = Agent::start().await;
    agent.hold_replies();
    let _open = join_all((0..50).map(|_| agent.send("POST", RUN, &[JSON], INPUT))).await;
    agent.until_sent(50).await;
    agent.proxy.process.signal(Signal::KILL);
    let starts = events(&agent.proxy.process.exit().await.stdout, "start");
    let expected = json!(["alice", "task", "POST", RUN, {"workflowId": "wf_refund"}]);
    let names = ["subject", "label", "method", "path", "arguments"];
    assert_eq!(columns(&starts, &names), json!(vec![expected; 50]));
}

#[tokio::test]
async fn an_rpc_whose_input_cannot_be_told_is_refused() {
    let agent = Agent::start().await;
    let marked = format!("\u{feff}{INPUT}");
    let retyped = r#"{"json":{"workflowId":"wf_refund"},"meta":[[99,"workflowId"]]}"#;
    let deep = format!(
        r#"{{"json":{{"workflowId":"wf_refund","input":{}1{}}}}}"#,
        "[".repeat(300),
        "]".repeat(300)
    );
    let multipart = ("Content-Type", "multipart/form-data; boundary=b");
    let cases: &[(&str, &str, Fields<'_>, &str)] = &[
        ("GET", "?data=%7B%7D", &[], ""),
        ("PUT", "?data=%7B%7D", &[JSON], INPUT),
        ("HEAD", "", &[JSON], INPUT),
        ("POST", "", &[JSON], &marked),
        ("POST", "", &[JSON], retyped),
        ("POST", "", &[JSON], &deep),
        ("POST", "", &[JSON, ("Content-Encoding", "deflate")], INPUT),
        ("POST", "", &[("Content-Type", "application/jsonx")], INPUT),
        (
            "POST",
            "",
            &[multipart, ("Connection", "content-type")],
            INPUT,
        ),
        ("POST", "", &[multipart, JSON], INPUT),
    ];
    for (method, query, headers, body) in cases {
        let mut app = agent
            .send(method, &format!("{RUN}{query}"), headers, body)
            .await;
        assert_eq!(app.head().await.status, 400, "{method} {query} {headers:?}");
    }
    assert_eq!(agent.world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_tool_cannot_be_called_unnamed() {
    let agent = Agent::start().await;
    let tool = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"refund"}}"#;
    let cases: &[(Fields<'_>, &str, u16)] = &[
        (&[JSON, ("Content-Encoding", "identity")], tool, 400),
        (&[("Content-Type", "application/json;x=1")], tool, 400),
        (&[("Content-Type", "multipart/form-data")], tool, 400),
        (&[JSON], &format!("[{tool}]"), 400),
        (&[JSON], tool, 200),
    ];
    for (headers, body, status) in cases {
        let mut app = agent.send("POST", "/mcp", headers, body).await;
        assert_eq!(app.reply().await.status, *status, "{headers:?} {body}");
    }
    assert_eq!(agent.world.upstream.call_count(), 1);
}

#[tokio::test]
async fn files_and_empty_and_large_bodies_pass_but_a_large_one_cannot_hide_its_input() {
    let mut agent = Agent::start().await;
    agent.hold_replies().open();
    let large = format!("{}{INPUT}", " ".repeat(2 << 20));
    let multipart = ("Content-Type", "multipart/form-data; boundary=b");
    for (content_type, body) in [(multipart, "--b--"), (JSON, ""), (JSON, &large)] {
        let mut app = agent.send("POST", RUN, &[content_type], body).await;
        app.reply().await.assert_status(200);
    }
    let marked = format!("\u{feff}{large}");
    let mut sized = agent.send("POST", RUN, &[JSON], &marked).await;
    assert_mentions(
        &sized.reply().await.assert_error(400, "REQUEST_REFUSED"),
        &["trail"],
    );
    let mut chunked = agent.proxy.connect().await;
    let headers = [
        JSON,
        ("Authorization", &agent.bearer),
        ("Transfer-Encoding", "chunked"),
    ];
    chunked.send(head("POST", RUN, &headers)).await;
    chunked
        .send([chunk(marked.as_bytes()), chunk(b"")].concat())
        .await;
    chunked.reply().await.assert_error(400, "REQUEST_REFUSED");
    assert_eq!(agent.world.upstream.call_count(), 3);

    let runs = agent.runs(&["arguments", "results"]).await;
    let results = json!({"executionId": "exec_1"});
    let expected = [
        json!([{"projectId": null, "workflowId": null}, results]),
        json!([{}, results]),
        json!([{"workflowId": "wf_refund"}, results]),
    ];
    assert_eq!(runs.as_array().unwrap()[..3], expected);
}

#[tokio::test]
async fn every_field_has_a_cap() {
    let mut agent = Agent::start().await;
    let long = "a".repeat(25_000);
    let rule = format!("* /{long}");
    let handle = ask(&agent.proxy, &jwt::for_subject("alice"), &[("deny", &rule)]).await;
    agent.bearer = format!("Bearer {}", handle.handle());
    for (method, status) in [(&*long, 403), ("GET", 403)] {
        let mut app = agent.send(method, &format!("/{long}"), &[], "").await;
        assert_eq!(app.reply().await.status, status);
    }
    let mut app = agent.send(&long, &format!("/{long}/b"), &[], "").await;
    app.reply().await.assert_status(200);
    let trail = agent.proxy.stop().await.stdout;
    assert!(trail.lines().all(|line| line.len() < 2048), "{trail}");
}

#[tokio::test]
async fn a_replay_and_a_grant_that_makes_way_are_recorded() {
    let world = World::start();
    let launch = required(&world).set("grants.max_per_user", 1);
    let mut proxy = launch.set("audit.output", "stdout").ready().await;
    let alice = jwt::for_subject("alice");
    let first = ask(&proxy, &alice, &[]).await.json();
    let bearer = format!("Bearer {}", ask(&proxy, &alice, &[]).await.handle());
    world.auth.tokens.revoke_all();
    for _ in 0..2 {
        let reply = proxy
            .call("GET", "/run", &[("Authorization", &bearer)], "")
            .await;
        reply.assert_status(200);
    }
    let trail = proxy.stop().await.stdout;
    let grants = columns(&events(&trail, "grant"), &["action", "grant_id"]);
    assert_eq!(grants[1], json!(["displaced", first["grant_id"]]));
    let calls = columns(&events(&trail, "request")[2..], &["replayed"]);
    assert_eq!(calls, json!([[true], [null]]));
    assert_eq!(events(&trail, "start").len(), 2);
}
