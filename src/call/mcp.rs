//! Refusals in the shapes that MCP's clients understand.

use http::{Response, StatusCode};
use serde_json::{Value, json};

use super::errors;
use crate::base::json::Json;
use crate::base::problem::Problem;
use crate::rules::Path;

pub const TOOL_CALL: &str = "tools/call";
/// An id is sent back, and so held until the caller reads it.
const MAX_ID_BYTES: usize = 1024;

/// Whether `path` is `/mcp` or lies below it, as rules read it.
pub fn is_at(path: &str) -> bool {
    Path::parse(path).is_ok_and(|path| path.as_bytes().starts_with(b"/mcp/"))
}

/// Clients show a model only a tool's result, so that is what a rule's refusal of a tool becomes.
pub fn refusal(problem: &Problem, is_by_rule: bool, body: Option<&[u8]>) -> Response<String> {
    let request = body.and_then(method_and_id);
    let id = request.as_ref().map_or("null", |(_, id)| id);
    let reply = |status, key: &str, value: Value| {
        let body = format!(r#"{{"jsonrpc":"2.0","id":{id},"{key}":{value}}}"#);
        errors::respond(problem, status, body)
    };
    match &request {
        Some((method, _)) if is_by_rule && method == TOOL_CALL => {
            let content = json!([{"type": "text", "text": problem.to_string()}]);
            let result = json!({"resultType": "complete", "isError": true, "content": content});
            reply(StatusCode::OK, "result", result)
        }
        _ => {
            // JSON-RPC reserves only negative codes.
            let mut error = json!({
                "code": problem.status.as_u16(),
                "message": problem.to_string(),
                "data": {"code": problem.code.name()},
            });
            if let Some(reason) = problem.reason {
                error["data"]["reason"] = reason.into();
            }
            reply(problem.status, "error", error)
        }
    }
}

/// The id is as it was written. An answer to the server has no method, and its id is the server's.
fn method_and_id(body: &[u8]) -> Option<(String, &str)> {
    let message = Json::parse(str::from_utf8(body).ok()?)?;
    let id = message.get("id")?;
    let method = message.get("method")?.text()?.into_owned();
    (id.raw().len() <= MAX_ID_BYTES && id.scalar().is_some()).then_some((method, id.raw()))
}
