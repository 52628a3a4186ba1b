//! The kinds of call that a trail shows, as pieces of rules.
//!
//! An agent chose the paths and the values, so none of them may become syntax.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::audit::Recorded;
use crate::base::text::check_field;
use crate::policy::{List, Path, Procedure, Procedures, SUBJECT, check, quote_text};

/// Past this many sets of values, the field that varies most is no longer held to its values.
const MAX_VALUE_SETS: usize = 200;
const MAX_KINDS: usize = 500;
const MAX_BYTES: usize = 512 * 1024;
const MAX_PATH_BYTES: usize = 500;
/// Once quoted. It keeps a rule within its own limit.
const MAX_VALUE_BYTES: usize = 1500;
const MAX_FIELDS: usize = 16;

#[derive(Default)]
pub struct Observed {
    /// By the procedure, or the method and path.
    pub targets: BTreeMap<String, Target>,
    bytes: usize,
    pub calls: u64,
    /// Calls whose path or arguments no rule could name exactly.
    pub left_out: u64,
}

#[derive(Default)]
pub struct Target {
    pub calls: u64,
    /// Each has the fields that a call had, and their values as a rule writes them.
    pub value_sets: BTreeSet<Vec<(String, String)>>,
    /// The fields that varied too much.
    pub unbound: BTreeSet<String>,
}

impl Observed {
    /// The call's target, unless it is left out.
    pub fn add(&mut self, line: &Recorded, method: &str, path: &str) -> Option<String> {
        self.calls += 1;
        let added = self.try_add(line, method, path);
        self.left_out += u64::from(added.is_none());
        added
    }

    fn try_add(&mut self, line: &Recorded, method: &str, path: &str) -> Option<String> {
        let (name, mut values) = (target(line, method, path)?, values(line)?);
        if !self.targets.contains_key(&name) {
            let rule = check(&name, List::Allow, &Procedures::default()).ok();
            rule.filter(|_| self.targets.len() < MAX_KINDS)?;
        }
        let target = self.targets.entry(name.clone()).or_default();
        values.retain(|(field, _)| !target.unbound.contains(field));
        if !target.value_sets.contains(&values) {
            self.bytes -= target.bytes(&name);
            target.value_sets.insert(values);
            while target.value_sets.len() > MAX_VALUE_SETS && target.unbind_one() {}
            self.bytes += target.bytes(&name);
        }
        target.calls += 1;
        while self.bytes > MAX_BYTES && self.shrink_largest() {}
        Some(name)
    }

    /// So that junk in one procedure's arguments does not loosen the rules of another.
    fn shrink_largest(&mut self) -> bool {
        let largest = (self.targets.iter_mut()).max_by_key(|(name, target)| target.bytes(name));
        largest.is_some_and(|(name, target)| {
            self.bytes -= target.bytes(name);
            let has_shrunk = target.unbind_one();
            self.bytes += target.bytes(name);
            has_shrunk
        })
    }
}

impl Target {
    /// As rules, at most.
    fn bytes(&self, name: &str) -> usize {
        let pairs = self.value_sets.iter().flatten();
        let values: usize = pairs
            .map(|(field, value)| field.len() + value.len() + 2)
            .sum();
        values + self.value_sets.len() * name.len()
    }

    /// Whether there was a field that varied.
    fn unbind_one(&mut self) -> bool {
        let mut values = BTreeMap::<&String, BTreeSet<&String>>::new();
        for (field, value) in self.value_sets.iter().flatten() {
            values.entry(field).or_default().insert(value);
        }
        let Some((field, _)) = values.into_iter().max_by_key(|(_, values)| values.len()) else {
            return false;
        };
        let field = field.clone();
        let without = |mut set: Vec<(String, String)>| {
            set.retain(|(other, _)| *other != field);
            set
        };
        self.value_sets = std::mem::take(&mut self.value_sets)
            .into_iter()
            .map(without)
            .collect();
        self.unbound.insert(field);
        true
    }
}

fn target(line: &Recorded, method: &str, path: &str) -> Option<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-_.~@".contains(c);
    let canonical = Path::parse(path).ok()?;
    if let Some(known) = Procedure::at(&canonical).filter(|_| !line.websocket) {
        return Some(known.name.clone());
    } else if path.len() > MAX_PATH_BYTES
        || !path.chars().all(is_plain)
        || !method.chars().all(|c| c.is_ascii_uppercase())
    {
        return None;
    }
    // Each chat has a session of its own.
    let path = match path.split('/').collect::<Vec<_>>()[..] {
        ["", "chat", "web", project, channel, _, "stream"] => {
            format!("/chat/web/{project}/{channel}/*/stream")
        }
        _ => path.to_owned(),
    };
    match (line.websocket, method) {
        (true, _) => Some(format!("WS {path}")),
        (false, "WS") => None,
        (false, _) => Some(format!("{method} {path}")),
    }
}

/// `None` if one could not be told, since a rule without it would allow any value.
fn values(line: &Recorded) -> Option<Vec<(String, String)>> {
    let arguments = line.arguments.iter().flatten();
    let values = arguments.take(MAX_FIELDS).map(|(field, value)| {
        check_field(field).ok()?;
        let value = match value {
            Value::String(text) if line.subject.as_ref() == Some(text) => SUBJECT.to_owned(),
            Value::String(text) => quote_text(text),
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            _ => return None,
        };
        (value.len() <= MAX_VALUE_BYTES).then(|| (field.clone(), value))
    });
    values.collect()
}
