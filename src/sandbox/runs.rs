//! Runs of workflows, which behave as a test has scripted them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::{Value, json};

/// What a workflow does. By default it completes at once, with no output.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Script {
    output: Value,
    running_ms: u32,
    /// How long `executeWorkflow` keeps back its reply, although the run has begun.
    pub start_ms: u32,
}

pub struct Run {
    /// The fields that never change.
    pub facts: Value,
    pub script: Arc<Script>,
    pub started: SystemTime,
}

impl Run {
    pub fn summary(&self) -> Value {
        let end = self.started + Duration::from_millis(self.script.running_ms.into());
        let end = Some(end).filter(|end| *end <= SystemTime::now());
        let stamp = |time| json!(humantime::format_rfc3339_millis(time).to_string());
        let mut run = self.facts.clone();
        run["status"] = end.map_or("running", |_| "completed").into();
        run["createdAt"] = stamp(self.started);
        run["startedAt"] = stamp(self.started);
        run["completedAt"] = end.map(stamp).into();
        run
    }

    pub fn with_output(&self) -> Value {
        let mut run = self.summary();
        let has_ended = run["status"] == "completed";
        run["output"] = has_ended.then(|| self.script.output.clone()).into();
        run
    }
}
