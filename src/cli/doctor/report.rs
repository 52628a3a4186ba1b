//! What `doctor` found, for people and as JSON.

use serde_json::json;

use crate::base::problem::Problem;
use crate::cli::output::print;

/// In the order in which they are tried.
const STEPS: &str = "config source jwt signature discovery exchange upstream ledger containment";

/// What was found, and any fix, as sentences without their last full stops.
pub enum Finding {
    Ok(String),
    Skipped(&'static str),
    Warning(String, String),
    Failed(String, String),
}

impl Finding {
    pub fn warning(detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Warning(detail.into(), fix.into())
    }

    pub fn failed(detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Failed(detail.into(), fix.into())
    }

    fn parts(&self) -> (&str, &str, Option<&String>) {
        match self {
            Self::Ok(detail) => ("ok", detail, None),
            Self::Skipped(detail) => ("skipped", detail, None),
            Self::Warning(detail, fix) => ("warning", detail, Some(fix)),
            Self::Failed(detail, fix) => ("FAILED", detail, Some(fix)),
        }
    }
}

impl From<Problem> for Finding {
    fn from(problem: Problem) -> Self {
        Self::Failed(problem.cause, problem.fix)
    }
}

#[derive(Default)]
pub struct Report(std::collections::HashMap<&'static str, Finding>);

impl Report {
    pub fn set(&mut self, step: &'static str, finding: Finding) {
        self.0.insert(step, finding);
    }

    pub fn get(&self, step: &str) -> &Finding {
        let unreached = &Finding::Skipped("Not tried, since a step above failed or was skipped");
        self.0.get(step).unwrap_or(unreached)
    }

    /// Records `outcome` as the step's finding, and passes its value on.
    pub fn take<T>(
        &mut self,
        step: &'static str,
        outcome: Result<T, impl Into<Finding>>,
        describe: impl FnOnce(&T) -> Finding,
    ) -> Option<T> {
        let value = outcome.map_err(|fault| self.set(step, fault.into())).ok()?;
        self.set(step, describe(&value));
        Some(value)
    }

    pub fn first_failure(&self) -> Option<&str> {
        (STEPS.split(' ')).find(|step| matches!(self.get(step), Finding::Failed(..)))
    }

    pub fn print_json(&self) {
        let steps = Vec::from_iter(STEPS.split(' ').map(|step| {
            let (status, detail, fix) = self.get(step).parts();
            json!({"step": step, "status": status.to_lowercase(), "detail": detail, "fix": fix})
        }));
        let report = json!({"ok": self.first_failure().is_none(), "steps": steps});
        print(format!("{report:#}"));
    }

    pub fn print(&self) {
        for step in STEPS.split(' ') {
            let (status, detail, fix) = self.get(step).parts();
            let stop = if detail.ends_with(['.', '?']) {
                ""
            } else {
                "."
            };
            print(format!("{status:<8} {step:<12} {detail}{stop}"));
            fix.inspect(|fix| print(format!("{:<21} Fix: {fix}.", "")));
        }
        match (self.first_failure(), self.get("exchange")) {
            (Some(step), _) => print(format!(
                "\nStart with the step `{step}`, then run this again."
            )),
            (_, Finding::Skipped(_)) => print("\nNo step failed, but no exchange was tried."),
            _ => print("\nNo step failed."),
        }
    }
}
