//! `swirls-proxy audit`: who did what, as a table for a person.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::Value;

use super::Fatal;
use super::output::{counted, has_reader_left, warn, word};
use crate::audit::{Recorded, Trail};
use crate::base::problem::Code;

/// One long value does not widen every row after it.
const MAX_COLUMN: usize = 80;

#[derive(clap::Args)]
pub struct Args {
    /// Files that hold the trail. With none, or `-`, it is standard input
    #[arg(value_name = "AUDIT")]
    files: Vec<PathBuf>,
    /// Only what this subject did
    #[arg(long)]
    subject: Option<String>,
    /// Only what was done under a grant with this label
    #[arg(long)]
    label: Option<String>,
    /// Only calls that were denied or refused, or that an observed rule would deny
    #[arg(long)]
    denied: bool,
}

pub fn run(args: &Args) -> Result<ExitCode, Fatal> {
    let (mut trail, mut table) = (Trail::new(&args.files), Table::new());
    while let Some(line) = trail.next(|| table.flush()).map_err(Fatal::settings)? {
        let is_wanted = |wanted: &Option<String>, own| wanted.is_none() || wanted == own;
        let is_denied = line.was("denied")
            || line.was("refused")
            || line.rule.is_some()
            || line.would_deny.is_some()
            || line.error.as_deref() == Some(Code::PolicyDenied.name());
        if is_wanted(&args.subject, &line.subject)
            && is_wanted(&args.label, &line.label)
            && (is_denied || !args.denied)
        {
            table.add(&line, &outcome(&line));
        }
        if table.is_closed {
            return Ok(ExitCode::SUCCESS);
        }
    }
    table.flush();
    warn_of_gaps(&trail);
    Ok(ExitCode::SUCCESS)
}

pub fn warn_of_gaps(trail: &Trail) {
    if trail.damaged > 0 {
        warn(format_args!(
            "Skipped {} of the trail.",
            counted(trail.damaged, "damaged line")
        ));
    } else if trail.lines == 0 {
        warn(
            "The input has no audit line. Set audit.output on the proxy, and pass what it writes.",
        );
    }
}

/// It is printed while the trail is still being written, so a column widens as it needs to.
pub struct Table {
    out: BufWriter<StdoutLock<'static>>,
    has_heading: bool,
    /// Of each column but the last.
    widths: [usize; 4],
    /// As it is once `head` has had enough.
    pub is_closed: bool,
}

impl Table {
    pub fn new() -> Self {
        Self {
            out: BufWriter::new(io::stdout().lock()),
            has_heading: false,
            widths: [19, 10, 5, 44],
            is_closed: false,
        }
    }

    /// `outcome` must be fit to print. Exchanges, and requests for grants that worked, are left out.
    pub fn add(&mut self, line: &Recorded, outcome: &str) {
        let what = match (&*line.event, line.call()) {
            (_, Some((method, path))) => describe_call(line, method, path),
            ("request", None) if line.error.is_none() => return,
            ("request", None) => word(line.path.as_deref()),
            ("grant", _) => format!("grant {}", word(line.grant_id.as_deref())),
            ("policy" | "probe", _) => line.event.clone(),
            _ => return,
        };
        let mut subject = word(line.subject.as_deref());
        if line.subject_verified == Some(false) {
            subject += "(unverified)";
        }
        let time = word(line.time.split(['.', 'Z']).next());
        let label = word(line.label.as_deref());
        let cells = [&*time, &subject, &label, &what];
        for (width, cell) in self.widths.iter_mut().zip(cells) {
            let own = Some(cell.chars().count()).filter(|own| *own <= MAX_COLUMN);
            *width = own.unwrap_or(0).max(*width);
        }
        if !std::mem::replace(&mut self.has_heading, true) {
            self.row(["TIME (UTC)", "SUBJECT", "LABEL", "CALL"], "OUTCOME");
        }
        self.row(cells, outcome);
    }

    fn row(&mut self, cells: [&str; 4], outcome: &str) {
        let cells = cells.into_iter().zip(self.widths);
        let row = String::from_iter(cells.map(|(cell, width)| format!("{cell:<width$}  ")));
        self.is_closed |= has_reader_left(writeln!(self.out, "{row}{outcome}"));
    }

    pub fn flush(&mut self) {
        self.is_closed |= has_reader_left(self.out.flush());
    }
}

fn describe_call(line: &Recorded, method: &str, path: &str) -> String {
    let call = match path.strip_prefix("/api/rpc/") {
        _ if line.websocket => format!("WS {}", word(Some(path))),
        Some(procedure) if method == "POST" => word(Some(&procedure.replace('/', "."))),
        _ => format!("{} {}", word(Some(method)), word(Some(path))),
    };
    call + &fields(line.arguments.as_ref())
}

fn outcome(line: &Recorded) -> String {
    let mut outcome = match (&*line.event, line.status) {
        ("policy", _) if line.stopped.is_some() => {
            format!("stopped: {}", word(line.stopped.as_deref()))
        }
        ("policy", _) => "changed".to_owned(),
        (_, Some(status)) => status.to_string(),
        _ => word(line.action.as_deref()),
    };
    for (lead, text) in [
        (" ", &line.error),
        (" by ", &line.rule),
        (" would be denied by ", &line.would_deny),
    ] {
        if text.is_some() {
            outcome = outcome + lead + &word(text.as_deref());
        }
    }
    outcome + &fields(line.results.as_ref())
}

fn fields(values: Option<&BTreeMap<String, Value>>) -> String {
    let pairs = values.into_iter().flatten().map(|(name, value)| {
        let value = match value {
            Value::String(text) => word(Some(text)),
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            _ => "?".to_owned(),
        };
        format!(" {}={value}", word(Some(name)))
    });
    pairs.collect()
}
