//! The kinds of call that a trail shows, as pieces of rules.
//!
//! An agent chose the paths and the values, so none of them may become syntax.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::text::check_field;
use crate::call::mcp;
use crate::cli::trail::Line;
use crate::rules::body::Found;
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

/// The fields that a call had, and their values as a rule writes them.
pub type Values = BTreeMap<String, String>;

#[derive(Default)]
pub struct Observed {
    /// By the procedure, or the method and path.
    pub targets: BTreeMap<String, Target>,
    bytes: usize,
}

#[derive(Default)]
pub struct Target {
    pub calls: u64,
    pub value_sets: BTreeSet<Values>,
    /// The fields that varied too much.
    pub unbound: BTreeSet<String>,
}

impl Observed {
    /// `None` if no rule could name the call exactly, or there is no room for it.
    pub fn add(&mut self, line: &Line, method: &str, path: &str) -> Option<()> {
        let (name, mut values) = describe(line, method, path)?;
        let (is_full, rule) = (self.bytes > MAX_BYTES, name.clone() + &conditions(&values));
        match self.targets.get(&name) {
            None if is_full || self.targets.len() == MAX_KINDS => return None,
            Some(target) if target.value_sets.contains(&values) => {}
            _ => _ = rules::check(&rule, List::Allow, &Procedures::default()).ok()?,
        }
        let target = self.targets.entry(name).or_default();
        values.retain(|field, _| !target.unbound.contains(field));
        while !target.value_sets.contains(&values) {
            if is_full || target.value_sets.len() == MAX_VALUE_SETS {
                values.remove(&target.unbind_one()?);
            } else {
                self.bytes += rule.len();
                target.value_sets.insert(values.clone());
            }
        }
        target.calls += 1;
        Some(())
    }
}

impl Target {
    /// Lets go of the field that varies most, unless none may be.
    fn unbind_one(&mut self) -> Option<String> {
        let mut values = BTreeMap::<&String, BTreeSet<&String>>::new();
        for (field, value) in self.value_sets.iter().flatten() {
            values.entry(field).or_default().insert(value);
        }
        values.retain(|field, values| values.len() > 1 && !ALWAYS_BOUND.contains(&field.as_str()));
        let (field, _) = values.into_iter().max_by_key(|(_, values)| values.len())?;
        let field = field.clone();
        for mut set in std::mem::take(&mut self.value_sets) {
            set.remove(&field);
            self.value_sets.insert(set);
        }
        self.unbound.insert(field.clone());
        Some(field)
    }
}

pub fn conditions(values: &Values) -> String {
    String::from_iter((values.iter()).map(|(field, value)| format!(" {field}={value}")))
}

/// The start of a rule for the call, and its conditions.
fn describe(line: &Line, method: &str, path: &str) -> Option<(String, Values)> {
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
fn is_mcps_own(line: &Line, http_method: &str) -> Option<bool> {
    if matches!(http_method, "GET" | "DELETE") {
        return Some(true);
    }
    let arguments = line.arguments.as_ref()?;
    match arguments.get("method") {
        // An answer to the server.
        None => (http_method == "POST").then_some(true),
        Some(Found::Text(method)) if is_mcp_protocol(method) => Some(http_method == "POST"),
        Some(_) => arguments.contains_key("params.name").then_some(false),
    }
}

/// Of the fields whose first key `is_taken`: an agent can add any other. `None` if one could not be
/// told, since a rule without it would allow any value.
fn values(line: &Line, is_taken: impl Fn(&str) -> bool) -> Option<Values> {
    let arguments = (line.arguments.iter().flatten())
        .filter(|(field, _)| field.split('.').next().is_some_and(&is_taken));
    let values = arguments.map(|(field, value)| {
        check_field(field).ok()?;
        let value = match value {
            Found::Text(text) if line.subject.as_ref() == Some(text) => SUBJECT.to_owned(),
            Found::Text(text) => quote_text(text),
            Found::Number(written) => written.clone(),
            Found::Boolean(flag) => flag.to_string(),
            _ => return None,
        };
        (value.len() <= MAX_VALUE_BYTES).then(|| (field.clone(), value))
    });
    values.collect()
}
