//! `swirls-proxy audit`: who did what, as a table for a person.

use super::output::{Exit, SUCCESS, counted, warn, word};
use super::trail::table::{Table, fields};
use super::trail::{Event, Line, Trail};
use crate::base::problem::Code;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trail: Trail,
    /// Only what this subject did
    #[arg(long)]
    subject: Option<String>,
    /// Only what was done under a grant with this label, or under its descendants
    #[arg(long)]
    label: Option<String>,
    /// Only calls that were denied or refused, or that an observed rule would deny
    #[arg(long)]
    denied: bool,
}

pub fn run(args: &Args) -> Exit {
    let mut table = Table::default();
    let tally = args.trail.read(|line| {
        if args.shows(&line) && !table.add(&line, &outcome(&line)) {
            // `head` has had enough, and the input may never end.
            std::process::exit(0);
        }
    })?;
    if tally.whole + tally.damaged == 0 {
        let fix = "Set audit.output on the proxy, and pass what it writes";
        warn(format!("The input has no audit line. {fix}."));
    } else if table.is_empty() {
        let lines = counted(tally.whole, "audit line");
        warn(format!("Of {lines}, none matches."));
    }
    SUCCESS
}

impl Args {
    fn shows(&self, line: &Line) -> bool {
        let is_wanted = |wanted: &Option<String>, own| wanted.is_none() || wanted == own;
        let is_denied = !line.was("allowed")
            || line.rule.is_some()
            || line.would_deny.is_some()
            || line.error.as_deref() == Some(Code::PolicyDenied.name());
        match line.event {
            // It may have been anyone's.
            Event::Lost => true,
            Event::Exchange => false,
            // A request for a grant that worked has the grant's own line.
            Event::Request if line.call().is_none() && line.error.is_none() => false,
            _ => {
                is_wanted(&self.subject, &line.subject)
                    && is_wanted(&self.label, &line.label)
                    && (is_denied || !self.denied)
            }
        }
    }
}

fn outcome(line: &Line) -> String {
    let mut outcome = match (line.event, line.stopped.as_deref(), line.status) {
        (Event::Start, ..) => "unknown".to_owned(),
        (Event::Lost, ..) => format!("lost {}", counted(line.count, "line")),
        (Event::Policy, None, _) => "changed".to_owned(),
        (Event::Policy, why, _) => format!("stopped: {}", word(why)),
        (.., Some(status)) => status.to_string(),
        _ => word(line.action.as_deref()),
    };
    for (lead, text) in [
        (" ", &line.error),
        (" by ", &line.rule),
        (" would be denied by ", &line.would_deny),
        (" for its ", &line.field),
    ] {
        if text.is_some() {
            outcome = outcome + lead + &word(text.as_deref());
        }
    }
    outcome + &fields(line.results.as_ref())
}
