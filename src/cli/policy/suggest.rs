//! `swirls-proxy policy suggest`

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::observed::{Observed, Target, conditions};
use crate::base::fingerprint::fingerprint;
use crate::cli::output::{Exit, Fatal, SUCCESS, counted, print, warn};
use crate::cli::trail::{Line, Trail};

const RUN: &str = "workflows.executeWorkflow";
/// So that a rule stays well within its limit, and can still be read.
const MAX_ALTERNATIVES: usize = 20;
const MAX_COUNTS: usize = 400_000;

pub fn run(trail: &Trail) -> Exit {
    let (mut observed, mut succeeded, mut left_out) = (Observed::default(), 0, 0);
    let (mut calls, mut runs) = (Peak::default(), Peak::default());
    trail.calls(|line, method, path| {
        if !line.was("allowed") {
            return;
        }
        if matches!(line.status, Some(101 | 200..400)) && line.rule.is_none() {
            succeeded += 1;
            left_out += u64::from(observed.add(line, method, path).is_none());
        }
        // A call that failed upstream, or whose outcome is unknown, counts against a limit too.
        calls.add(line, 60);
        if path.contains("executeWorkflow") {
            runs.add(line, 3600);
        }
    })?;
    if observed.targets.is_empty() {
        return Err(Fatal::runtime(
            "The trail shows no call that succeeded and that a rule can name, so there is nothing \
             to allow. Run the agent once with audit.output set, and pass that trail.",
        ));
    }
    print(format!(
        "# Suggested from {} that succeeded. An agent chose them, so read this before you use it.\n\
         # To see what it would deny before it denies anything, add: mode = \"observe\"",
        counted(succeeded, "call")
    ));
    if left_out > 0 {
        let why =
            "whose path or arguments no rule could name exactly, or which had too many values";
        let note = format!("This leaves out {}, {why}.", counted(left_out, "call"));
        warn(&note);
        print(format!("# {note}"));
    }
    print("\nallow = [");
    for (name, target) in &observed.targets {
        print(format!("  # {}.", counted(target.calls, "call")));
        for why in looseness(name, target) {
            warn(format!("{name}: {why}"));
            print(format!("  # {why}"));
        }
        for rule in rules(name, target) {
            print(format!(
                "  {},",
                toml_writer::ToTomlValue::to_toml_value(&rule)
            ));
        }
    }
    print("]\n\n# For each subject, with headroom.\nlimits = [");
    if observed.targets.contains_key(RUN) {
        runs.print_limit("an hour", &format!("1h {RUN}"));
    }
    calls.print_limit("a minute", "1m * *");
    print("]");
    SUCCESS
}

/// The most calls that any one subject made in a period.
#[derive(Default)]
struct Peak {
    /// By the hash of a subject and a period.
    counts: HashMap<u64, u64>,
    most: u64,
}

impl Peak {
    fn add(&mut self, line: &Line, seconds: i64) {
        if self.counts.len() > MAX_COUNTS {
            self.counts.clear();
        }
        let key = fingerprint((&line.subject, line.time.timestamp() / seconds));
        let count = self.counts.entry(key).or_default();
        *count += 1;
        self.most = self.most.max(*count);
    }

    /// A sliding period can hold two of these periods' calls, so three times leaves some to spare.
    fn print_limit(&self, period: &str, rest: &str) {
        let limit = (self.most * 3).clamp(10, 10_000_000).next_multiple_of(10);
        print(format!("  # The most in {period} was {}.", self.most));
        print(format!("  \"{limit}/{rest}\","));
    }
}

/// Where the rules allow more than was seen.
fn looseness(name: &str, target: &Target) -> impl Iterator<Item = String> {
    let sets = &target.value_sets;
    let mut absent = BTreeSet::from_iter(sets.iter().flatten().map(|(field, _)| &**field));
    absent.extend((name == RUN).then_some("workflowId"));
    absent.retain(|field| sets.iter().any(|set| !set.contains_key(*field)));
    let absent = (absent.into_iter())
        .map(|field| format!("The trail has no {field} for some calls, so a rule allows any."));
    let unbound = (target.unbound.iter())
        .map(|field| format!("{field} had too many values to list, so any is allowed."));
    unbound.chain(absent)
}

/// Only the last field gets alternatives, so that no pair of values is allowed that was not seen.
fn rules(name: &str, target: &Target) -> Vec<String> {
    let mut by_start = BTreeMap::<String, Vec<String>>::new();
    for mut set in target.value_sets.iter().cloned() {
        let Some((field, value)) = set.pop_last() else {
            return vec![name.to_owned()];
        };
        let start = format!("{name}{} {field}=", conditions(&set));
        by_start.entry(start).or_default().push(value);
    }
    let rules = by_start.iter().flat_map(|(start, values)| {
        (values.chunks(MAX_ALTERNATIVES)).map(move |values| format!("{start}{}", values.join("|")))
    });
    rules.collect()
}
