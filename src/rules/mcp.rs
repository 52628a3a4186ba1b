//! What the method `MCP` admits: the protocol's own traffic, in its revisions of 2025 and 2026.

use super::condition::Argument;
use crate::rules::body::Found;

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
    let key = inner.unwrap_or(field).split('.').next().unwrap_or_default();
    let (own, rest) = (
        inner.map_or(KEYS, |_| PARAMS),
        &inner.unwrap_or(field)[key.len()..],
    );
    let among = |keys: &[&'static str]| {
        keys.iter()
            .copied()
            .find(|own| own.eq_ignore_ascii_case(key))
    };
    match (among(PARAMS), among(KEYS).filter(|_| inner.is_none())) {
        _ if own.contains(&key) => None,
        (_, Some(key)) => Some(format!("{key}{rest}")),
        (Some(key), None) => Some(format!("params.{key}{rest}")),
        (None, None) => Some(format!("params.arguments.{key}{rest}")),
    }
}

pub fn is_mcp_protocol(method: &str) -> bool {
    OWN_METHODS.contains(&method)
}

/// For a GET, a DELETE or a POST. `None` until enough of [`FIELDS`] are `known`.
pub fn is_own_traffic(http_method: &str, known: &[Argument]) -> Option<bool> {
    let found = |field: &str| Some(&known.iter().find(|known| *known.field == *field)?.found);
    let has = |field| found(field).map(|found| *found != Found::Absent);
    match (http_method == "POST", found("method")?) {
        (true, Found::Text(method)) => Some(is_mcp_protocol(method)),
        // An answer to the server.
        (true, Found::Absent) => Some(has("result")? || has("error")?),
        // The stream, or the end of a session.
        (false, Found::Absent) => Some(true),
        _ => Some(false),
    }
}
