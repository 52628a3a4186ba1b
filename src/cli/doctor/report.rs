//! What `doctor` found, for people and as JSON.

use std::fmt;

use serde::Serialize;

use crate::base::problem::Problem;

/// In the order in which they are tried.
const STEPS: [&str; 8] = [
    "config",
    "source",
    "jwt",
    "signature",
    "discovery",
    "exchange",
    "upstream",
    "containment",
];

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Failed,
    Skipped,
}

#[derive(Serialize)]
pub struct Finding {
    status: Status,
    detail: String,
    fix: Option<String>,
}

impl Finding {
    pub fn ok(detail: impl Into<String>) -> Self {
        Self {
            status: Status::Ok,
            detail: detail.into(),
            fix: None,
        }
    }

    pub fn skipped(detail: impl Into<String>) -> Self {
        Self {
            status: Status::Skipped,
            ..Self::ok(detail)
        }
    }

    pub fn warning(detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            status: Status::Warning,
            detail: detail.into(),
            fix: Some(fix.into()),
        }
    }

    pub fn failed(detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            status: Status::Failed,
            ..Self::warning(detail, fix)
        }
    }
}

impl From<Problem> for Finding {
    fn from(problem: Problem) -> Self {
        Self::failed(problem.cause, problem.fix)
    }
}

#[derive(Serialize)]
struct Step {
    step: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
pub struct Report {
    pub ok: bool,
    steps: [Step; STEPS.len()],
}

impl Report {
    pub fn new() -> Self {
        let unreached = |step| Step {
            step,
            finding: Finding::skipped("Not tried, since a step above failed or was skipped"),
        };
        Self {
            ok: true,
            steps: STEPS.map(unreached),
        }
    }

    pub fn set(&mut self, name: &str, finding: impl Into<Finding>) {
        let finding = finding.into();
        self.ok &= finding.status != Status::Failed;
        let step = self.steps.iter_mut().find(|step| step.step == name);
        step.expect("steps are named by constants").finding = finding;
    }

    pub fn has(&self, name: &str, status: Status) -> bool {
        (self.steps.iter()).any(|step| step.step == name && step.finding.status == status)
    }

    /// Records `outcome` as the step's finding, and passes its value on.
    pub fn take<T>(
        &mut self,
        name: &str,
        outcome: Result<T, impl Into<Finding>>,
        describe: impl FnOnce(&T) -> Finding,
    ) -> Option<T> {
        let value = outcome.map_err(|failure| self.set(name, failure)).ok()?;
        self.set(name, describe(&value));
        Some(value)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Step { step, finding } in &self.steps {
            let status = match finding.status {
                Status::Ok => "ok",
                Status::Warning => "warning",
                Status::Failed => "FAILED",
                Status::Skipped => "skipped",
            };
            let stop = if finding.detail.ends_with(['.', '?']) {
                ""
            } else {
                "."
            };
            writeln!(f, "{status:<8} {step:<12} {}{stop}", finding.detail)?;
            if let Some(fix) = &finding.fix {
                writeln!(f, "{:<21} Fix: {fix}.", "")?;
            }
        }
        let failed = self
            .steps
            .iter()
            .find(|step| step.finding.status == Status::Failed);
        let start = match failed.map(|step| step.step) {
            Some("exchange") if self.has("jwt", Status::Warning) => "jwt",
            Some(step) => step,
            None if self.has("exchange", Status::Skipped) => {
                return write!(f, "\nNo step failed, but no exchange was tried.");
            }
            None => return write!(f, "\nNo step failed."),
        };
        write!(f, "\nStart with the step `{start}`, then run this again.")
    }
}
