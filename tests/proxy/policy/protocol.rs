//! What the method `MCP` admits.

use serde_json::json;

use super::post_json;
use crate::support::World;
use crate::support::token_endpoint::JSON;

#[tokio::test]
async fn mcp_admits_the_protocols_own_traffic_and_nothing_that_acts() {
    let world = World::start();
    let proxy = world.proxy().set("policy.allow", "MCP /mcp").ready().await;
    let named = |method| json!({ "jsonrpc": "2.0", "id": 1, "method": method });
    let own = [
        "initialize",
        "server/discover",
        "ping",
        "tools/list",
        "resources/templates/list",
        "subscriptions/listen",
        "notifications/initialized",
    ];
    let answers = [
        json!({ "id": 1, "result": {} }),
        json!({ "id": 1, "error": { "code": 1 } }),
    ];
    let admitted = [&own.map(named)[..], &answers].concat();
    for body in &admitted {
        post_json(&proxy, "/mcp", body.to_string())
            .await
            .assert_status(200);
    }
    for method in ["GET", "DELETE"] {
        proxy
            .call(method, "/MCP/", &[], "")
            .await
            .assert_status(200);
    }

    let others = [
        "tools/call",
        "resources/read",
        "prompts/get",
        "tasks/list",
        "notifications/x",
        "Ping",
    ];
    let disguised = [
        json!([named("ping")]),
        json!({}),
        json!({ "method": "tools/call", "result": {} }),
        json!({ "method": ["tools/call"], "result": {} }),
        json!({ "Method": "tools/call", "result": {} }),
    ];
    let ping = named("ping").to_string();
    let mut refused = Vec::from_iter(
        (others.map(named).iter().chain(&disguised)).map(|body| ("POST", "/mcp", body.to_string())),
    );
    refused.extend([
        ("DELETE", "/mcp", named("tools/call").to_string()),
        ("GET", "/mcp", named("tools/call").to_string()),
        ("PUT", "/mcp", ping.clone()),
        ("MCP", "/mcp", ping.clone()),
        ("POST", "/mcp/other", ping),
    ]);
    for (method, path, body) in refused {
        let reply = proxy.call(method, path, JSON, &body).await;
        assert!(
            reply.header("swirls-proxy-error").is_some(),
            "{method} {path} {body}"
        );
    }
    assert_eq!(world.upstream.call_count(), admitted.len() + 2);
}
