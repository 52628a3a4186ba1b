//! A layer's rules, and what they make of one call.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::call::Call;
use super::condition::Condition;
use super::mcp;
use super::path::Path;
use super::procedures::{Procedure, Procedures};
use super::rule::{List, Rule};
use crate::base::fingerprint::fingerprint;

const MAX_FIELDS: usize = 64;

#[derive(Debug, Default, PartialEq)]
pub struct Rules {
    /// List by list.
    rules: Box<[Rule]>,
    pub procedures: Procedures,
    reads_subject: bool,
}

/// Why a layer does not let a call through.
#[derive(Clone, Copy)]
pub enum Objection<'a> {
    DeniedBy(&'a Rule),
    /// With the field that kept the nearest allow rule from holding, if one covered the path.
    NotAllowed(Option<&'a str>),
    NoWebSocketRule,
    /// The rule needs a field whose value is not known.
    Undecided(&'a Rule),
}

/// What came up while a call was judged.
#[derive(Default)]
pub struct Findings<'a> {
    /// The fields without which a rule was undecided.
    pub unknown: Vec<&'a str>,
    pub limits: Vec<&'a Rule>,
    /// The rules that the call has passed by its arguments.
    pub passed: Vec<&'a Rule>,
}

enum Holds<'a> {
    Yes,
    No(Miss<'a>),
    Unknown,
}

/// The least is the nearest. A field at the top, such as `workflowId`, says which rule was meant.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Miss<'a> {
    failed_at_the_top: usize,
    held: Reverse<usize>,
    failed_below: usize,
    field: &'a str,
}

impl Rules {
    /// An error is a whole sentence, without its full stop.
    pub fn new(mut rules: Vec<Rule>, procedures: Procedures) -> Result<Self, String> {
        rules.sort_by_key(|rule| rule.list);
        let conditions = || rules.iter().flat_map(|rule| &rule.conditions);
        if BTreeSet::from_iter(conditions().map(|condition| &condition.field)).len() > MAX_FIELDS {
            return Err(format!(
                "its conditions read more than the limit of {MAX_FIELDS} different fields"
            ));
        }
        Ok(Self {
            reads_subject: conditions().any(Condition::reads_subject),
            rules: rules.into(),
            procedures,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn reads_subject(&self) -> bool {
        self.reads_subject
    }

    pub fn all(&self) -> &[Rule] {
        &self.rules
    }

    pub fn of(&self, list: List) -> impl Iterator<Item = &Rule> {
        let start = self.rules.partition_point(|rule| rule.list < list);
        self.rules[start..]
            .iter()
            .take_while(move |rule| rule.list == list)
    }

    pub fn has_allow_list(&self) -> bool {
        self.of(List::Allow).next().is_some()
    }

    /// What it holds beyond its own size.
    pub fn bytes(&self) -> usize {
        let declared = self.procedures.declared.iter().map(Procedure::bytes);
        self.rules.iter().map(Rule::bytes).chain(declared).sum()
    }

    pub(super) fn judge<'a>(
        &'a self,
        call: &Call<'_>,
        path: &Path,
        findings: &mut Findings<'a>,
    ) -> Option<Objection<'a>> {
        let applies = |rule: &&Rule| rule.covers(path) && covers_method(rule, call, path);
        let limits = self.of(List::Limits).filter(|_| call.passed.is_none());
        let mut undecided = None;
        for rule in self.of(List::Deny).chain(limits).filter(applies) {
            match self.holds(rule, call, path, findings) {
                Holds::Yes if rule.list == List::Deny => return Some(Objection::DeniedBy(rule)),
                Holds::Yes => findings.limits.push(rule),
                Holds::No(_) => {}
                Holds::Unknown => undecided = undecided.or(Some(Objection::Undecided(rule))),
            }
        }
        // No rule can see a WebSocket's messages, so it gets round even a plain deny list.
        if !self.has_allow_list() && !call.is_websocket {
            return undecided;
        }
        let (unknown_before, mut may_allow, mut nearest) = (findings.unknown.len(), None, None);
        for rule in self.of(List::Allow).filter(applies) {
            match self.holds(rule, call, path, findings) {
                Holds::Yes => {
                    findings.unknown.truncate(unknown_before);
                    return undecided;
                }
                Holds::No(miss) => nearest = Some(nearest.map_or(miss, |other| miss.min(other))),
                Holds::Unknown => may_allow = Some(rule),
            }
        }
        Some(match (may_allow, nearest) {
            (Some(rule), _) => Objection::Undecided(rule),
            (None, None) if call.is_websocket => Objection::NoWebSocketRule,
            (None, nearest) => Objection::NotAllowed(nearest.map(|miss| miss.field)),
        })
    }

    fn holds<'a>(
        &self,
        rule: &'a Rule,
        call: &Call<'_>,
        path: &Path,
        findings: &mut Findings<'a>,
    ) -> Holds<'a> {
        let (is_allow, is_mcp) = (rule.list == List::Allow, rule.method() == "MCP");
        if rule.conditions.is_empty() && !is_mcp {
            return Holds::Yes;
        }
        // A server ignores a field that its procedure does not take, so a caller could add it.
        let procedure = is_allow.then(|| self.procedures.at(path)).flatten();
        let is_ignored = |key| procedure.is_some_and(|procedure| !procedure.takes(key));
        let conditions = rule.conditions.iter().map(|condition| {
            let outcome = match condition.top_key().is_some_and(is_ignored) {
                true => Some(false),
                false => condition.holds(call.arguments, call.subject),
            };
            (&*condition.field, outcome)
        });
        let protocol = is_mcp.then(|| ("method", mcp::is_own_traffic(call.method, call.arguments)));
        let (mut miss, mut unknown) = (Miss::default(), Vec::new());
        for (field, outcome) in conditions.chain(protocol) {
            match outcome {
                Some(true) => miss.held.0 += 1,
                Some(false) => miss.add(field),
                None if is_mcp => unknown.extend([field].into_iter().chain(mcp::FIELDS)),
                None => unknown.push(field),
            }
        }
        let was_passed = || (call.passed).is_some_and(|marks| marks.contains(&mark(rule, call)));
        let holds = match miss.field {
            "" if unknown.is_empty() => Holds::Yes,
            "" if !was_passed() => Holds::Unknown,
            "" if is_allow => Holds::Yes,
            _ => Holds::No(miss),
        };
        match (&holds, rule.list) {
            (Holds::Yes, List::Allow) | (Holds::No(_), List::Deny) => findings.passed.push(rule),
            (Holds::Unknown, _) => {
                for field in unknown {
                    let is_known = call.arguments.iter().any(|known| *known.field == *field);
                    if !is_known && !findings.unknown.contains(&field) {
                        findings.unknown.push(field);
                    }
                }
            }
            _ => {}
        }
        holds
    }
}

impl<'a> Miss<'a> {
    fn add(&mut self, field: &'a str) {
        let is_at_the_top = !field.contains('.');
        if self.field.is_empty() || (is_at_the_top && self.failed_at_the_top == 0) {
            self.field = field;
        }
        match is_at_the_top {
            true => self.failed_at_the_top += 1,
            false => self.failed_below += 1,
        }
    }
}

/// What a call keeps of a rule that it has passed. It outlasts a change that keeps the rule.
pub fn mark(rule: &Rule, call: &Call<'_>) -> u64 {
    let subject = call.subject;
    let subject = subject.filter(|_| rule.conditions.iter().any(Condition::reads_subject));
    fingerprint((rule.list, rule.text(), subject))
}

fn covers_method(rule: &Rule, call: &Call<'_>, path: &Path) -> bool {
    match (rule.method(), rule.list) {
        ("WS", _) => call.is_websocket,
        (_, List::Allow) if call.is_websocket => false,
        ("*", _) => true,
        ("MCP", _) => matches!(call.method, "POST" | "GET" | "DELETE"),
        // oRPC runs a procedure for any method.
        ("POST", List::Deny | List::Limits) if path.is_rpc() => true,
        (method, _) => method.eq_ignore_ascii_case(call.method),
    }
}
