//! An MCP server with made-up tools, to try rules on. It keeps no sessions and sends no events.

use axum::Json;
use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::api::{as_caller, parse_body};
use super::world::Shared;

/// The revisions that open with `initialize`, newest first.
const OPENED_REVISIONS: [&str; 2] = ["2025-11-25", "2025-06-18"];
const DISCOVERED_REVISION: &str = "2026-07-28";
const TOOLS: [&str; 3] = ["search_docs", "search_tickets", "delete_ticket"];

pub async fn call(world: Shared, headers: HeaderMap, body: Bytes) -> Response {
    let message = parse_body(&body);
    let action = message.as_ref().map_or("mcp".to_owned(), action);
    as_caller(&world, &headers, &action, |subject| {
        let message = message?;
        let id = &message["id"];
        Ok(match answer(&message, subject) {
            // A notification.
            _ if id.is_null() && message.is_object() => StatusCode::ACCEPTED.into_response(),
            Ok(result) => {
                Json(json!({"jsonrpc": "2.0", "id": id, "result": result})).into_response()
            }
            Err(error) => Json(json!({"jsonrpc": "2.0", "id": id, "error": error})).into_response(),
        })
    })
}

/// As in `mcp/tools/call/search_docs`.
fn action(message: &Value) -> String {
    let parts = [&message["method"], &message["params"]["name"]];
    let parts = parts.into_iter().filter_map(Value::as_str);
    parts.fold("mcp".to_owned(), |action, part| action + "/" + part)
}

fn answer(message: &Value, subject: &str) -> Result<Value, Value> {
    let error = |code: i32, message| Err(json!({"code": code, "message": message}));
    // The revision of 2026 requires these fields, and earlier clients ignore them.
    let complete = |mut result: Value| {
        result["resultType"] = "complete".into();
        result["ttlMs"] = 0.into();
        result["cacheScope"] = "private".into();
        Ok(result)
    };
    let tool = message["params"]["name"].as_str();
    match (message["method"].as_str(), tool) {
        (Some("initialize"), _) => {
            let asked = &message["params"]["protocolVersion"];
            let shared = OPENED_REVISIONS.into_iter().find(|known| asked == known);
            Ok(json!({
                "protocolVersion": shared.unwrap_or(OPENED_REVISIONS[0]),
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "sandbox", "version": env!("CARGO_PKG_VERSION")},
            }))
        }
        (Some("server/discover"), _) => complete(json!({
            "supportedVersions": [DISCOVERED_REVISION],
            "capabilities": {"tools": {}},
        })),
        (Some("ping"), _) => Ok(json!({})),
        (Some("tools/list"), _) => {
            let tools = TOOLS.map(|name| json!({"name": name, "inputSchema": {"type": "object"}}));
            complete(json!({"tools": tools}))
        }
        (Some("tools/call"), Some(tool)) if TOOLS.contains(&tool) => {
            let text = format!("{tool} ran for {subject}");
            complete(json!({"content": [{"type": "text", "text": text}]}))
        }
        (Some("tools/call"), _) => error(-32602, "The sandbox has no such tool"),
        (Some(_), _) => error(-32601, "The sandbox has no such method"),
        (None, _) => error(-32600, "Send one JSON-RPC message, with a method"),
    }
}
