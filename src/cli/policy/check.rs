//! `swirls-proxy policy check`

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use crate::audit::MCP_FIELDS;
use crate::base::fingerprint::fingerprint;
use crate::base::key::Key;
use crate::base::shares::Holder;
use crate::call::mcp;
use crate::cli::output::{Exit, Fatal, counted, print, warn, word};
use crate::cli::trail::{Event, Line, Trail, table::Table};
use crate::config::{self, AuditSettings, Inputs};
use crate::ledger::{Counts, Debit, Outcome, Wait};
use crate::policy::{self, Loaded};
use crate::rules::body::Found;
use crate::rules::{self, Argument, Call, Layer, Role};

/// A clock may be set back by a little. More than this is an earlier file of the trail.
const MAX_STEP_BACK: Duration = Duration::from_secs(1);
const MAX_PROCESSES: usize = 100_000;
const NOR_THEN: &str = "it did not go through then either";

/// By the hash of a process's id: the name of its current stretch, and its latest time.
type Stretches = HashMap<u64, (u64, Duration)>;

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

pub fn run(file: &Path, trail: &Trail, inputs: &Inputs) -> Exit {
    let file = policy::read_file(file)?;
    file.warnings.iter().for_each(warn);
    let rules = counted(file.rules.all().len() as u64, "rule");
    let valid = format!("{} is valid, with {rules}.", file.name);
    if trail.files == [Path::new("-")] && io::stdin().is_terminal() {
        print(valid);
        return Ok(0);
    }
    let audit = config::load_table::<AuditSettings>("audit", inputs)?;
    let mut check = Check {
        file,
        recorded_fields: audit.arguments,
        counts: Counts::default(),
        stretches: HashMap::new(),
    };
    let (mut table, mut calls, mut denied, mut unknown) = (Table::default(), 0, 0u64, 0u64);
    let tally = trail.calls(|line, method, path| {
        calls += 1;
        let (count, outcome) = match check.judge(line, method, path) {
            Finding::Allowed => return,
            Finding::Denied(why) if line.was("allowed") => (&mut denied, format!("denied: {why}")),
            Finding::Denied(why) => (&mut denied, format!("denied: {why}; {NOR_THEN}")),
            Finding::Unknown(why) => (&mut unknown, format!("can't judge: {why}")),
        };
        *count += 1;
        table.add(line, &outcome);
    })?;
    if calls == 0 && tally.not_blank > 0 {
        return Err(Fatal::settings(format!(
            "{valid} But the input has no recorded call, so nothing was checked against it. Pass \
             what the proxy writes to audit.output, or `</dev/null` to check only the file."
        )));
    }
    let calls = counted(calls, "recorded call");
    print(format!(
        "{valid} Of {calls} it would deny {denied}, and can't judge {unknown}."
    ));
    Ok(u8::from(denied > 0))
}

impl Check {
    fn judge(&mut self, line: &Line, method: &str, path: &str) -> Finding {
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
                    "the trail does not tell {fields}; see audit.arguments, which takes no list"
                ));
            }
            Some(_) if line.subject.is_none() && self.file.rules.reads_subject() => {
                return Finding::Unknown("the trail does not name its subject".to_owned());
            }
            Some(refusal) => return Finding::Denied(word(Some(&refusal.blame().rule))),
            None if verdict.limits.is_empty() || line.was("refused") => return Finding::Allowed,
            None => {}
        }
        let (owner, at) = place(&mut self.stretches, line);
        let owner = Holder::of(owner);
        let debits = Vec::from_iter(
            verdict
                .limits
                .iter()
                .map(|limit| Debit::of(limit, owner.subject, owner)),
        );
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

    fn arguments(&self, line: &Line, path: &str) -> Vec<Argument> {
        let Some(recorded) = &line.arguments else {
            return Vec::new();
        };
        let told = (recorded
            .iter()
            .filter(|(_, found)| **found != Found::Opaque))
        .map(|(field, found)| Argument::new(field, [found.clone()]));
        let is_mcp = mcp::is_at(path);
        let fields = if is_mcp {
            &MCP_FIELDS
        } else {
            &self.recorded_fields
        };
        let absent = fields.iter().filter(|field| !recorded.contains_key(*field));
        let mut arguments: Vec<_> = told
            .chain(absent.map(|field| Argument::new(field, [Found::Absent])))
            .collect();
        if is_mcp {
            // A message with no method is taken for an answer to the server.
            let result = match recorded.contains_key("method") {
                true => Found::Absent,
                false => Found::Opaque,
            };
            arguments.push(Argument::new("result", [result]));
            arguments.push(Argument::new("error", [Found::Absent]));
        }
        arguments
    }
}

/// Whose call it counts as, and when. Limits are counted apart for each process, and for each
/// stretch of its lines that is in order, since rotated files often come newest first.
fn place(stretches: &mut Stretches, line: &Line) -> (Key, Duration) {
    if stretches.len() > MAX_PROCESSES {
        stretches.clear();
    }
    let at = Duration::from_millis(line.time.timestamp_millis().try_into().unwrap_or(0));
    let process = (line.request_id.as_deref()).and_then(|id| id.split('-').next());
    let process = fingerprint(process);
    let (stretch, latest) = stretches.entry(process).or_insert((process, at));
    // A `start` with no `request` always comes late.
    if at + MAX_STEP_BACK < *latest && line.event != Event::Start {
        (*stretch, *latest) = (fingerprint(*stretch), at);
    }
    *latest = at.max(*latest);
    let owner = u128::from(*stretch) << 64 | u128::from(fingerprint(&line.subject));
    (Key(owner.to_le_bytes()), *latest)
}
