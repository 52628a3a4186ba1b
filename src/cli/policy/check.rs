//! `swirls-proxy policy check`

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use serde_json::Value;

use crate::audit::{MCP_FIELDS, Recorded, Trail};
use crate::base::fingerprint::fingerprint;
use crate::base::key::Key;
use crate::call::mcp;
use crate::cli::audit::{Table, warn_of_gaps};
use crate::cli::output::{counted, word};
use crate::cli::{Fatal, print, warn};
use crate::config::{self, AuditSettings, Inputs};
use crate::identity::source;
use crate::ledger::{Counts, Debit, Outcome, Wait};
use crate::policy::{self, Loaded};
use crate::rules::body::Found;
use crate::rules::{self, Argument, Call, Layer, Role};

/// A clock may be set back by a little. More than this is an earlier file of the trail.
const MAX_STEP_BACK: Duration = Duration::from_secs(1);
const MAX_PROCESSES: usize = 100_000;

enum Finding {
    Allowed,
    Denied(String),
    Unknown(String),
}

struct Check {
    file: Loaded,
    /// The fields that the trail leaves out only where a call had none.
    recorded_fields: Vec<String>,
    counts: Counts,
    stretches: Stretches,
}

pub fn run(file: &Path, trail: &[PathBuf], inputs: &Inputs) -> Result<ExitCode, Fatal> {
    let layer = policy::read_file(file)?;
    layer.warnings.iter().for_each(warn);
    let valid = format!(
        "{} is valid, with {}.",
        layer.name,
        counted(layer.rules.all().len() as u64, "rule")
    );
    if trail.is_empty() && io::stdin().is_terminal() {
        print(valid);
        return Ok(ExitCode::SUCCESS);
    }
    let mut check = Check {
        file: layer,
        recorded_fields: config::load_table::<AuditSettings, _>("audit", inputs, source::KINDS)?
            .arguments,
        counts: Counts::default(),
        stretches: Stretches::default(),
    };
    let (mut trail, mut table) = (Trail::new(trail), Table::new());
    let (mut calls, mut denied, mut unknown) = (0u64, 0u64, 0u64);
    while let Some(line) = trail.next(|| table.flush()).map_err(Fatal::settings)? {
        let Some((method, path)) = line.call() else {
            continue;
        };
        calls += 1;
        match check.judge(&line, method, path) {
            Finding::Allowed => {}
            Finding::Denied(mut why) => {
                denied += 1;
                if !line.was("allowed") {
                    why += "; it did not go through then either";
                }
                table.add(&line, &format!("denied: {why}"));
            }
            Finding::Unknown(why) => {
                unknown += 1;
                table.add(&line, &format!("can't judge: {why}"));
            }
        }
    }
    table.flush();
    drop(table);
    if trail.damaged > 0 {
        warn_of_gaps(&trail);
    }
    if calls == 0 && !trail.is_blank {
        return Err(Fatal::settings(format!(
            "{valid} But the input has no recorded call, so nothing was checked against it. Pass \
             what the proxy writes to audit.output, or `</dev/null` to check only the file."
        )));
    }
    print(format_args!(
        "{valid} Of {} it would deny {denied}, and can't judge {unknown}.",
        counted(calls, "recorded call")
    ));
    Ok(u8::from(denied > 0).into())
}

impl Check {
    fn judge(&mut self, line: &Recorded, method: &str, path: &str) -> Finding {
        let call = Call {
            method,
            path,
            is_websocket: line.websocket,
            passed: None,
            disguise: None,
            subject: line.subject.as_deref(),
            arguments: &self.arguments(line, path),
        };
        // What it would deny, even if it only observes.
        let (name, role) = (&self.file.name, Role::Enforces(&self.file.rules));
        let verdict = rules::judge(&call, [Layer { name, role }]);
        match &verdict.refusal {
            Some(refusal) if refusal.is_undecided() => {
                let fields = verdict.unknown.join(", ");
                return Finding::Unknown(format!(
                    "the trail does not tell {fields}; see audit.arguments and what it covers"
                ));
            }
            Some(_) if line.subject.is_none() && self.file.rules.reads_subject() => {
                return Finding::Unknown("the trail does not name its subject".to_owned());
            }
            Some(refusal) => return Finding::Denied(word(Some(&refusal.blame().rule))),
            None if verdict.limits.is_empty() || line.was("refused") => return Finding::Allowed,
            None => {}
        }
        let Some(at) = line.at() else {
            return Finding::Unknown("its time can't be read".to_owned());
        };
        let (owner, at) = self.stretches.place(line, at);
        let debits = Vec::from_iter(verdict.limits.iter().map(|limit| Debit::of(limit, owner)));
        match self.counts.charge(&debits, at) {
            Outcome::Charged(..) => Finding::Allowed,
            Outcome::Refused(reached) if reached.wait == Wait::ForMemory => {
                Finding::Unknown("there are too many subjects to count".to_owned())
            }
            Outcome::Refused(reached) => {
                let limit = word(Some(verdict.limits[reached.debit].rule.text()));
                Finding::Denied(format!("past the limit {limit}"))
            }
        }
    }

    fn arguments(&self, line: &Recorded, path: &str) -> Vec<Argument> {
        let Some(recorded) = &line.arguments else {
            return Vec::new();
        };
        let told = recorded.iter().filter_map(|(field, value)| {
            let found = match value {
                Value::String(text) => Found::Text(text.clone()),
                Value::Number(number) => Found::Number(number.to_string()),
                Value::Bool(flag) => Found::Boolean(*flag),
                _ => return None,
            };
            Some(Argument::new(field, found))
        });
        let is_mcp = mcp::is_at(path);
        let fields = if is_mcp {
            &MCP_FIELDS
        } else {
            &self.recorded_fields
        };
        let absent = fields.iter().filter(|field| !recorded.contains_key(*field));
        let mut arguments: Vec<_> = told
            .chain(absent.map(|field| Argument::new(field, Found::Absent)))
            .collect();
        if is_mcp {
            // A message with no method is taken for an answer to the server.
            let result = match recorded.contains_key("method") {
                true => Found::Absent,
                false => Found::Opaque,
            };
            arguments.push(Argument::new("result", result));
            arguments.push(Argument::new("error", Found::Absent));
        }
        arguments
    }
}

/// Limits are counted apart for each process, and for each stretch of its lines that is in order,
/// since rotated files often come newest first.
#[derive(Default)]
struct Stretches {
    /// By the hash of a process's id: its current stretch, and its latest time.
    by_process: HashMap<u64, (u64, Duration)>,
    started: u64,
}

impl Stretches {
    /// Whose call it counts as, and when.
    fn place(&mut self, line: &Recorded, at: Duration) -> (Key, Duration) {
        if self.by_process.len() > MAX_PROCESSES {
            self.by_process.clear();
        }
        let process = (line.request_id.as_deref()).and_then(|id| id.split('-').next());
        let (stretch, latest) =
            (self.by_process.entry(fingerprint(process))).or_insert((0, Duration::MAX));
        if at.saturating_add(MAX_STEP_BACK) < *latest {
            self.started += 1;
            (*stretch, *latest) = (self.started, at);
        }
        *latest = at.max(*latest);
        let owner = u128::from(*stretch) << 64 | u128::from(fingerprint(&line.subject));
        (Key(owner.to_le_bytes()), *latest)
    }
}
