//! What the method `MCP` admits: the protocol's own traffic, in its revisions of 2025 and 2026.

use std::collections::BTreeMap;

use super::argument::{Argument, Kind};

/// What tells a message's kind.
pub const FIELDS: [&str; 3] = ["method", "result", "error"];

/// None of these calls a tool, reads a resource or a prompt, or concerns a task.
const OWN_METHODS: &[&str] = &[
    "initialize",
    "server/discover",
    "ping",
    "logging/setLevel",
    "subscriptions/listen",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/roots/list_changed",
];

/// The keys of a message, and those of its `params` that say what it does.
const KEYS: &[&str] = &["jsonrpc", "id", "method", "params", "result", "error"];
const PARAMS: &[&str] = &[
    "name",
    "arguments",
    "uri",
    "_meta",
    "ref",
    "argument",
    "cursor",
    "level",
    "task",
    "taskId",
    "protocolVersion",
    "clientInfo",
    "capabilities",
    "notifications",
    "requestId",
];

/// Where `field` would be in a message, if it is not there as it stands.
pub fn misplaced(field: &str) -> Option<String> {
    let inner = field.strip_prefix("params.");
    let path = inner.unwrap_or(field);
    let (key, rest) = path.split_at(path.find(['.', '[']).unwrap_or(path.len()));
    let is_key = |own: &&&str| own.eq_ignore_ascii_case(key);
    let meant = match (inner, KEYS.iter().find(is_key), PARAMS.iter().find(is_key)) {
        (None, Some(key), _) => format!("{key}{rest}"),
        (.., Some(key)) => format!("params.{key}{rest}"),
        _ => format!("params.arguments.{path}"),
    };
    (meant != field).then_some(meant)
}

pub fn is_mcp_protocol(method: &str) -> bool {
    OWN_METHODS.contains(&method)
}

/// For a GET, a DELETE or a POST. `None` until enough of [`FIELDS`] are `known`.
pub fn is_own_traffic(http_method: &str, known: &BTreeMap<&str, &Argument>) -> Option<bool> {
    let has = |field| Some(known.get(field)?.items.first()?.kind != Kind::Absent);
    let method = known.get("method")?.items.first()?;
    match (http_method == "POST", method.kind) {
        (true, Kind::Text) => Some(is_mcp_protocol(&method.text)),
        // An answer to the server.
        (true, Kind::Absent) => Some(has("result")? || has("error")?),
        // The stream, or the end of a session.
        (false, Kind::Absent) => Some(true),
        _ => Some(false),
    }
}
