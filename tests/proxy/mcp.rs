//! What an MCP client gets when its call is refused, and what the trail has of it.

use std::time::Duration;

use serde_json::{Value, json};

use crate::audit::{columns, events};
use crate::policy::post_json;
use crate::support::check::assert_mentions;
use crate::support::client::head;
use crate::support::server::hang_up;
use crate::support::token_endpoint::JSON;
use crate::support::{Launch, Reply, World};

const ONLY_SEARCH: &str = "POST /mcp method=tools/call params.name=search";

fn tool_call(name: &str) -> String {
    json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": name}}).to_string()
}

/// The text that the model sees.
#[track_caller]
fn tool_error(reply: &Reply, code: &str) -> String {
    assert_eq!(
        (reply.status, reply.header("swirls-proxy-error")),
        (200, Some(code))
    );
    let text = reply.json()["result"]["content"][0]["text"].take();
    let content = json!([{"type": "text", "text": text}]);
    let result = json!({"resultType": "complete", "isError": true, "content": content});
    assert_eq!(
        reply.json(),
        json!({"jsonrpc": "2.0", "id": 7, "result": result})
    );
    text.as_str().unwrap().to_owned()
}

#[track_caller]
fn assert_rpc_error(reply: &Reply, status: u16, code: &str, id: Value) {
    assert_eq!(
        (reply.status, reply.header("swirls-proxy-error")),
        (status, Some(code))
    );
    let message = reply.json()["error"]["message"].take();
    assert!(message.is_string(), "{}", reply.text());
    let error = json!({"code": status, "message": message, "data": {"code": code}});
    assert_eq!(
        reply.json(),
        json!({"jsonrpc": "2.0", "id": id, "error": error})
    );
}

#[tokio::test]
async fn a_denied_tool_is_a_result_for_the_model_and_no_success_for_anyone_else() {
    let world = World::start();
    let launch = world.proxy().set("policy.allow", ONLY_SEARCH);
    let launch = launch.set("policy.limits", "1/1h POST /mcp");
    let mut proxy = launch.set("audit.output", "stdout").ready().await;
    post_json(&proxy, "/mcp", tool_call("search"))
        .await
        .subject();
    let denied = post_json(&proxy, "/mcp", tool_call("erase")).await;
    assert_mentions(&tool_error(&denied, "POLICY_DENIED"), &["params.name"]);
    let limited = post_json(&proxy, "/mcp", tool_call("search")).await;
    assert_mentions(&tool_error(&limited, "LIMIT_REACHED"), &["limit"]);
    assert_eq!(world.upstream.call_count(), 1);
    for code in ["200", "403", "429"] {
        assert_eq!(proxy.metric("requests_total", &[("code", code)]).await, 1.0);
    }

    let trail = proxy.stop().await.stdout;
    let named = |name| json!({"method": "tools/call", "params.name": name});
    assert_eq!(
        columns(
            &events(&trail, "request"),
            &["status", "decision", "arguments", "results"]
        ),
        json!([
            [200, "allowed", named("search"), null],
            [200, "denied", named("erase"), null],
            [200, "denied", named("search"), null],
        ])
    );
    let audit = Launch::default().args(&["audit", "--denied"]);
    let table = audit.stdin(&trail).run().await.stdout;
    assert_eq!(table.lines().count(), 3);
    assert_mentions(
        &table,
        &["params.name=erase", "POLICY_DENIED", "LIMIT_REACHED"],
    );
}

#[tokio::test]
async fn the_id_is_found_even_if_no_rule_read_the_body() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("policy.allow", "GET /other")
        .ready()
        .await;
    let body = tool_call("erase");
    for path in ["/mcp", "/MCP/", "/%6dcp?apiKey=k", "/mcp/below"] {
        tool_error(&post_json(&proxy, path, &body).await, "POLICY_DENIED");
    }
    let elsewhere = post_json(&proxy, "/mcpx", &body).await;
    elsewhere.assert_error(403, "POLICY_DENIED");

    let long = format!(
        r#"{{"method":"tools/call","params":"{}","id":7}}"#,
        "x".repeat(900_000)
    );
    tool_error(&post_json(&proxy, "/mcp", long).await, "POLICY_DENIED");
    for id in ["12345678901234567890123", "0", r#""a\"\u00e9""#] {
        let body = format!(r#"{{"id":{id},"method":"tools/call"}}"#);
        let denied = post_json(&proxy, "/mcp", body).await;
        assert_mentions(&denied.text(), &[&format!(r#""id":{id},"result""#)]);
    }

    let (mut app, length) = (proxy.connect().await, body.len().to_string());
    let framing = ("Content-Length", &*length);
    app.send(head("POST", "/mcp", &[framing])).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    app.send(&body).await;
    tool_error(&app.reply().await, "POLICY_DENIED");
    app.send(head("POST", "/mcp", &[framing, ("Expect", "100-continue")]))
        .await;
    app.reply().await.assert_status(100);
    app.send(&body).await;
    tool_error(&app.reply().await, "POLICY_DENIED");
    // This body never comes.
    app.send(head("POST", "/mcp", &[framing])).await;
    assert_rpc_error(&app.reply().await, 403, "POLICY_DENIED", Value::Null);
}

#[tokio::test]
async fn what_is_no_request_for_a_tool_keeps_its_status() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("policy.allow", "GET /other")
        .ready()
        .await;
    for (body, id) in [
        (
            r#"{"id":"a","method":"resources/read"}"#.to_owned(),
            json!("a"),
        ),
        (r#"{"method":"tools/call"}"#.to_owned(), Value::Null),
        (r#"{"id":{},"method":"tools/call"}"#.to_owned(), Value::Null),
        (r#"{"id":7,"result":{}}"#.to_owned(), Value::Null),
        (r#"{"id":7,"method":"tools/call""#.to_owned(), Value::Null),
        (format!("[{}]", tool_call("erase")), Value::Null),
        (
            json!({"id": "x".repeat(2000), "method": "tools/call"}).to_string(),
            Value::Null,
        ),
    ] {
        assert_rpc_error(
            &post_json(&proxy, "/mcp", body).await,
            403,
            "POLICY_DENIED",
            id,
        );
    }
    assert_rpc_error(&proxy.get("/mcp").await, 403, "POLICY_DENIED", Value::Null);
}

#[tokio::test]
async fn a_tool_that_no_rule_refused_keeps_its_status() {
    let world = World::start();
    world.upstream.on("/mcp", async |_| hang_up());
    let (body, launch) = (tool_call("search"), world.proxy());
    let proxy = launch.ready().await;
    let cut = post_json(&proxy, "/mcp", &body).await;
    assert_rpc_error(&cut, 502, "UPSTREAM_INTERRUPTED", json!(7));
    let ended = [JSON[0], ("Authorization", "Bearer spg_ended")];
    let ended = proxy.call("POST", "/mcp", &ended, &body).await;
    let data = json!({ "code": "GRANT_ENDED", "reason": "unknown" });
    assert_eq!((ended.status, &ended.json()["error"]["data"]), (401, &data));

    let proxy = launch
        .set_file("policy.stop_file", "incident")
        .start()
        .await;
    let stopped = post_json(&proxy, "/mcp", &body).await;
    assert_rpc_error(&stopped, 403, "POLICY_DENIED", json!(7));
}
