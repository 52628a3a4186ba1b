//! The kinds of call that a trail shows, as pieces of rules.
//!
//! An agent chose the paths and the values, so none of them may become syntax.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::audit::Recorded;
use crate::base::text::check_field;
use crate::call::mcp;
use crate::rules::{self, List, Path, Procedure, Procedures, SUBJECT, is_mcp_protocol, quote_text};

/// These say what runs, so no flood of values frees a rule of them.
const ALWAYS_BOUND: &[&str] = &["projectId", "workflowId", "method", "params.name"];
/// Past this many sets of values, the other field that varies most is not held to its values.
const MAX_VALUE_SETS: usize = 200;
const MAX_KINDS: usize = 500;
const MAX_BYTES: usize = 512 * 1024;
const MAX_PATH_BYTES: usize = 500;
/// Once quoted. It keeps a rule within its own limit.
const MAX_VALUE_BYTES: usize = 1500;
const MAX_FIELDS: usize = 16;

/// The fields that a call had, and their values as a rule writes them.
pub type Values = Vec<(String, String)>;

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
    pub value_sets: BTreeSet<Values>,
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
        let (name, mut values) = describe(line, method, path)?;
        let is_known = self.targets.contains_key(&name);
        if !is_known && (self.targets.len() == MAX_KINDS || self.bytes > MAX_BYTES) {
            return None;
        }
        let has = |target: &Target| target.value_sets.contains(&values);
        if !self.targets.get(&name).is_some_and(has) && !loads(&name, &values) {
            return None;
        }
        let target = self.targets.entry(name.clone()).or_default();
        loop {
            values.retain(|(field, _)| !target.unbound.contains(field));
            if target.value_sets.contains(&values) {
                target.calls += 1;
                return Some(name);
            }
            let has_room = target.value_sets.len() < MAX_VALUE_SETS && self.bytes <= MAX_BYTES;
            let before = target.bytes(&name);
            match has_room {
                true => _ = target.value_sets.insert(values.clone()),
                false => target.unbind_one()?,
            }
            self.bytes = self.bytes - before + target.bytes(&name);
        }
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

    /// `None` if no field may be let go.
    fn unbind_one(&mut self) -> Option<()> {
        let mut values = BTreeMap::<&String, BTreeSet<&String>>::new();
        for (field, value) in self.value_sets.iter().flatten() {
            values.entry(field).or_default().insert(value);
        }
        values.retain(|field, values| values.len() > 1 && !ALWAYS_BOUND.contains(&field.as_str()));
        let (field, _) = values.into_iter().max_by_key(|(_, values)| values.len())?;
        let field = field.clone();
        let without = |mut set: Values| {
            set.retain(|(other, _)| *other != field);
            set
        };
        self.value_sets = std::mem::take(&mut self.value_sets)
            .into_iter()
            .map(without)
            .collect();
        self.unbound.insert(field);
        Some(())
    }
}

fn loads(name: &str, values: &Values) -> bool {
    let conditions = values
        .iter()
        .map(|(field, value)| format!(" {field}={value}"));
    let rule = name.to_owned() + &String::from_iter(conditions);
    rules::check(&rule, List::Allow, &Procedures::default()).is_ok()
}

/// The start of a rule for the call, and its conditions.
fn describe(line: &Recorded, method: &str, path: &str) -> Option<(String, Values)> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-_.~@".contains(c);
    let canonical = Path::parse(path).ok()?;
    if let Some(known) = Procedure::at(&canonical).filter(|_| !line.websocket) {
        return Some((known.name.clone(), values(line, |key| known.takes(key))?));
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
    let method = match method {
        _ if line.websocket => "WS",
        "WS" | "MCP" => return None,
        _ if mcp::is_at(&path) && is_mcps_own(line, method)? => {
            return Some((format!("MCP {path}"), Values::new()));
        }
        _ => method,
    };
    Some((format!("{method} {path}"), values(line, |_| true)?))
}

/// `None` if the line does not tell what was called, since a rule for it would allow any tool or
/// resource.
fn is_mcps_own(line: &Recorded, http_method: &str) -> Option<bool> {
    if matches!(http_method, "GET" | "DELETE") {
        return Some(true);
    }
    let arguments = line.arguments.as_ref()?;
    let Some(method) = arguments.get("method") else {
        // An answer to the server.
        return (http_method == "POST").then_some(true);
    };
    match method.as_str()? {
        method if is_mcp_protocol(method) => Some(http_method == "POST"),
        _ => arguments.contains_key("params.name").then_some(false),
    }
}

/// Of the fields whose first key `is_taken`: an agent can add any other. `None` if one could not be
/// told, since a rule without it would allow any value.
fn values(line: &Recorded, is_taken: impl Fn(&str) -> bool) -> Option<Values> {
    let arguments = (line.arguments.iter().flatten())
        .filter(|(field, _)| field.split('.').next().is_some_and(&is_taken));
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
