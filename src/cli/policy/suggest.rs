//! `swirls-proxy policy suggest`

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::observed::{Observed, Target, Values};
use super::peaks::Peak;
use crate::audit::Trail;
use crate::cli::audit::warn_of_gaps;
use crate::cli::output::counted;
use crate::cli::{Fatal, print, warn};

const RUN: &str = "workflows.executeWorkflow";
/// So that a rule stays well within its limit, and can still be read.
const MAX_ALTERNATIVES: usize = 20;

pub fn run(files: &[PathBuf]) -> Result<ExitCode, Fatal> {
    let (mut trail, mut observed) = (Trail::new(files), Observed::default());
    let mut calls = Peak::per(Duration::from_secs(60));
    let mut runs = Peak::per(Duration::from_secs(3600));
    while let Some(line) = trail.next(|| {}).map_err(Fatal::settings)? {
        let Some((method, path)) = line.call().filter(|_| line.was("allowed")) else {
            continue;
        };
        let has_succeeded = matches!(line.status, Some(101 | 200..400)) && line.rule.is_none();
        let target = has_succeeded
            .then(|| observed.add(&line, method, path))
            .flatten();
        // A call that failed upstream counts against a limit too.
        let (subject, at) = (line.subject.as_deref(), line.at().unwrap_or_default());
        calls.add(subject, at);
        if target.as_deref() == Some(RUN) || path.ends_with("executeWorkflow") {
            runs.add(subject, at);
        }
    }
    warn_of_gaps(&trail);
    if observed.targets.is_empty() {
        return Err(Fatal::runtime(
            "The trail shows no call that succeeded and that a rule can name, so there is nothing \
             to allow. Run the agent once with audit.output set, and pass that trail.",
        ));
    } else if observed.left_out > 0 {
        warn(left_out(observed.left_out));
    }
    for (name, target) in &observed.targets {
        looseness(name, target).for_each(|why| warn(format_args!("{name}: {why}")));
    }
    print(policy(&observed, &calls, &runs).trim_end());
    Ok(ExitCode::SUCCESS)
}

fn left_out(calls: u64) -> String {
    format!(
        "This leaves out {}, whose path or arguments no rule could name exactly, or which had too many values.",
        counted(calls, "call")
    )
}

fn policy(observed: &Observed, calls: &Peak, runs: &Peak) -> String {
    let mut file = format!(
        "# Suggested from {} that succeeded. An agent chose them, so read this before you use it.\n\
         # To see what it would deny before it denies anything, add: mode = \"observe\"\n",
        counted(observed.calls, "call")
    );
    if observed.left_out > 0 {
        _ = writeln!(file, "# {}", left_out(observed.left_out));
    }
    file += "\nallow = [\n";
    for (name, target) in &observed.targets {
        _ = writeln!(file, "  # {}.", counted(target.calls, "call"));
        for why in looseness(name, target) {
            _ = writeln!(file, "  # {why}");
        }
        for rule in rules(name, target) {
            _ = writeln!(file, "  {},", toml_edit::Value::from(rule));
        }
    }
    file += "]\n\n# For each subject, with headroom.\nlimits = [\n";
    let runs = Some((runs, "an hour", "1h", RUN)).filter(|_| observed.targets.contains_key(RUN));
    for (peak, in_words, period, rule) in runs.into_iter().chain([(calls, "a minute", "1m", "* *")])
    {
        _ = writeln!(file, "  # The most in {in_words} was {}.", peak.most);
        _ = writeln!(file, "  \"{}/{period} {rule}\",", peak.with_headroom());
    }
    file + "]\n"
}

/// Where the rules allow more than was seen.
fn looseness(name: &str, target: &Target) -> impl Iterator<Item = String> {
    let unbound = (target.unbound.iter())
        .map(|field| format!("{field} had too many values to list, so any is allowed."));
    let fields = target
        .value_sets
        .iter()
        .flatten()
        .map(|(field, _)| &**field);
    let mut fields: BTreeSet<&str> = fields
        .chain((name == RUN).then_some("workflowId"))
        .collect();
    let lacks = |set: &Values, field: &str| set.iter().all(|(own, _)| own != field);
    fields.retain(|field| {
        !target.unbound.contains(*field) && target.value_sets.iter().any(|set| lacks(set, field))
    });
    let absent = fields
        .into_iter()
        .map(|field| format!("The trail has no {field} for some calls, so a rule allows any."));
    unbound.chain(absent)
}

/// Only the last field gets alternatives, so that no pair of values is allowed that was not seen.
fn rules(name: &str, target: &Target) -> Vec<String> {
    let mut by_start = BTreeMap::<String, Vec<&str>>::new();
    for set in &target.value_sets {
        let Some(((field, value), others)) = set.split_last() else {
            return vec![name.to_owned()];
        };
        let others: String = others
            .iter()
            .map(|(field, value)| format!(" {field}={value}"))
            .collect();
        by_start
            .entry(format!("{name}{others} {field}="))
            .or_default()
            .push(value);
    }
    let rules = by_start.iter().flat_map(|(start, values)| {
        (values.chunks(MAX_ALTERNATIVES)).map(move |values| format!("{start}{}", values.join("|")))
    });
    rules.collect()
}
