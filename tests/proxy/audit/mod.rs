//! The audit trail.

mod check;
mod gaps;
mod hiding;
mod lines;
mod receipts;
mod sinks;
mod suggest;
mod table;

use std::path::Path;

use serde_json::{Value, json};

use crate::support::process::Output;
use crate::support::{Launch, eventually};

const FIRST_RELEASE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/1/audit.jsonl");

/// Requires that every line is one JSON object, and returns those of this event.
#[track_caller]
pub fn events(trail: &str, event: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str::<Value>(line).expect(line);
    let lines = trail.lines().map(parse);
    lines.filter(|line| line["event"] == event).collect()
}

/// For each line, the values of these fields.
pub fn columns(lines: &[Value], names: &[&str]) -> Value {
    let row = |line: &Value| {
        names
            .iter()
            .map(|name| line[name].clone())
            .collect::<Value>()
    };
    lines.iter().map(row).collect()
}

async fn until_written(file: &Path, path: &str) {
    eventually(path, async || {
        std::fs::read_to_string(file).is_ok_and(|trail| {
            let is_its_end = |line: &str| line.contains(path) && line.contains("decision");
            trail.lines().any(is_its_end)
        })
    })
    .await;
}

/// The line of a run of `wf_a` that succeeded, with `changes`.
fn call_line(changes: Value) -> String {
    let mut line = json!({
        "event": "request",
        "time": "2026-03-01T10:00:00.000Z",
        "request_id": "00000000000000aa-1",
        "subject": "alice",
        "method": "POST",
        "path": crate::policy::RUN,
        "status": 200,
        "decision": "allowed",
        "arguments": { "workflowId": "wf_a" },
    });
    line.as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    format!("{line}\n")
}

/// Runs a command with `trail` as its standard input.
pub async fn piped(trail: impl AsRef<[u8]>, args: &[&str]) -> Output {
    Launch::default().args(args).stdin(trail).run().await
}

/// Text that would be syntax in a rule, a TOML file or a terminal.
const HOSTILE: &[&str] = &[
    "*",
    "wf_*",
    "a|wf_x",
    "$subject",
    "$execution",
    "a input.to[]=$to",
    "a workflowId=b",
    "\", \"* *",
    "']\nallow = ['* *']\n#",
    "\'\'\'\"\"\"\\",
    "\u{1b}[2J\u{9b}0m\r\u{7}",
    "\u{202e}txt\u{2028}😀",
    "",
    "100",
];
