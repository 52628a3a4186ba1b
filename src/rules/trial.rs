//! What one layer after another makes of a call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use super::argument::{Argument, Item};
use super::body::Found;
use super::call::Call;
use super::condition::{Condition, Context, SUBJECT, top_key};
use super::effort::Effort;
use super::layer::{Layer, Role};
use super::names::{Memory, Names};
use super::path::Path;
use super::procedures::Procedure;
use super::refusal::Reason;
use super::rule::{List, Rule};
use super::rule_set::Rules;
use super::{mcp, rate};
use crate::base::fingerprint::fingerprint;

const STEPS_PER_CONDITION: usize = 16;

/// What every grant remembers.
static BUILT_IN: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let texts = [
        "execution executionId workflows.executeWorkflow",
        "session sessionId agents.create*Session",
    ];
    Vec::from_iter((texts.iter()).flat_map(|text| Rule::parse(text, List::Remember)))
});

pub struct Trial<'a, 'c> {
    call: &'c Call<'c>,
    known: BTreeMap<&'c str, &'c Argument>,
    subject: &'c Argument,
    /// Of the layer that is being tried.
    names: Option<(&'a Names, &'a dyn Memory)>,
    effort: Effort,
    /// The rules that need a field which is not known.
    undecided: Vec<&'a Rule>,
    /// The rules that the call has passed by its arguments.
    pub passed: Vec<&'a Rule>,
    /// The limits that cover the call, and the rules that remember from its reply, with its amount.
    pub covering: Vec<(&'a Rule, u64)>,
}

enum Holds<'a> {
    Yes,
    No(Miss<'a>),
    Unknown,
}

/// The least is the nearest. A field at the top, such as `workflowId`, says which rule was meant.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Miss<'a> {
    is_at_the_top: bool,
    failures: usize,
    field: &'a str,
}

pub fn subject_of(call: &Call<'_>) -> Argument {
    let text = call.subject.map(|subject| Found::Text(subject.into()));
    Argument::new(SUBJECT, [text.unwrap_or(Found::Opaque)])
}

impl<'a, 'c> Trial<'a, 'c> {
    pub fn new(call: &'c Call<'c>, subject: &'c Argument) -> Self {
        let known = call.arguments.iter().chain([subject]);
        Self {
            call,
            known: known.map(|known| (&*known.field, known)).collect(),
            subject,
            names: None,
            effort: Effort::default(),
            undecided: Vec::new(),
            passed: Vec::new(),
            covering: Vec::new(),
        }
    }

    /// Why the layer's `rules` don't let the call through.
    pub fn objection(
        &mut self,
        layer: Layer<'a>,
        rules: &'a Rules,
        path: &Path,
    ) -> Option<Reason<'a>> {
        self.names = match layer.role {
            Role::Grants(_, _, memory) => Some((&rules.names, memory)),
            _ => None,
        };
        let reason = match self.denial(rules, path) {
            denial @ Some(Reason::DeniedBy(_)) => denial,
            undecided => self.not_allowed(rules, path).or(undecided),
        };
        match self.effort.is_spent() {
            true => Some(Reason::TooCostly),
            false => reason,
        }
    }

    /// It also gathers the rules that cover the call, unless that has been counted.
    fn denial(&mut self, rules: &'a Rules, path: &Path) -> Option<Reason<'a>> {
        let is_new = self.call.passed.is_none();
        let built_in = self.names.map_or(&[][..], |_| &BUILT_IN);
        let covering = (rules.of(List::Limits).chain(rules.of(List::Remember))).chain(built_in);
        let (earlier, mut no_amount) = (self.undecided.len(), None);
        for rule in rules.of(List::Deny).chain(covering.take_while(|_| is_new)) {
            let minds_procedure = rule.list == List::Remember && !rule.conditions.is_empty();
            let procedure = minds_procedure.then(|| rules.procedures.at(path)).flatten();
            if !matches!(self.holds(rule, path, procedure), Some(Holds::Yes)) {
                continue;
            }
            let summed = rule.picked().filter(|_| rule.list == List::Limits);
            match summed.map(|field| self.known.get(field)) {
                _ if rule.list == List::Deny => return Some(Reason::DeniedBy(rule)),
                None => self.covering.push((rule, 1)),
                Some(None) => self.undecided.push(rule),
                Some(Some(argument)) => {
                    self.effort
                        .spend(STEPS_PER_CONDITION * argument.items.len());
                    match rate::amount(argument) {
                        Some(amount) => self.covering.push((rule, amount)),
                        None => no_amount = Some(Reason::NoAmount(rule)),
                    }
                }
            }
        }
        no_amount.or(self.undecided.get(earlier).copied().map(Reason::Undecided))
    }

    fn not_allowed(&mut self, rules: &'a Rules, path: &Path) -> Option<Reason<'a>> {
        // No rule can see a WebSocket's messages, so it gets round even a plain deny list.
        if !rules.has_allow_list() && !self.call.is_websocket {
            return None;
        }
        let (procedure, earlier) = (rules.procedures.at(path), self.undecided.len());
        let mut nearest: Option<Miss<'_>> = None;
        for rule in rules.of(List::Allow) {
            match self.holds(rule, path, procedure) {
                Some(Holds::Yes) => {
                    self.undecided.truncate(earlier);
                    return None;
                }
                Some(Holds::No(miss)) => nearest = Some(miss.min(nearest.unwrap_or(miss))),
                Some(Holds::Unknown) | None => {}
            }
        }
        Some(match (self.undecided.get(earlier), nearest) {
            (Some(rule), _) => Reason::Undecided(rule),
            (None, None) if self.call.is_websocket => Reason::NoWebSocketRule,
            (None, nearest) => Reason::NotAllowed(nearest.map(|miss| miss.field)),
        })
    }

    /// `None` if the rule is for another method or path. No condition holds on a field that
    /// `procedure` does not take, since a caller could just add it.
    fn holds(
        &mut self,
        rule: &'a Rule,
        path: &Path,
        procedure: Option<&Procedure>,
    ) -> Option<Holds<'a>> {
        let (call, is_mcp) = (self.call, rule.method() == "MCP");
        let steps = STEPS_PER_CONDITION * (1 + rule.conditions.len());
        let covers = covers_method(rule, call, path) && rule.target.covers(path, &self.effort);
        if !covers || !self.effort.spend(steps) {
            return None;
        }
        let context = Context {
            subject: &self.subject.items[0],
            names: self.names,
            effort: &self.effort,
        };
        let is_among = |name: &str, segment: &str| {
            let item = Item::new(Found::Text(segment.into()));
            context.is_among(name, &item, rule.list.doubt())
        };
        if !(rule.target).has_named_segments((path, call.path), &self.effort, is_among) {
            let mut miss = Miss::default();
            miss.add("path");
            return Some(Holds::No(miss));
        } else if rule.conditions.is_empty() && !is_mcp {
            return Some(Holds::Yes);
        }
        let outcome = |condition: &Condition| match (procedure, top_key(&condition.field)) {
            (Some(procedure), Some(key)) if !procedure.takes(key) => Some(false),
            _ => (self.known.get(&*condition.field))
                .map(|argument| condition.holds(argument, context)),
        };
        let outcomes = (rule.conditions.iter()).map(|one| (&*one.field, outcome(one)));
        let protocol = is_mcp.then(|| ("method", mcp::is_own_traffic(call.method, &self.known)));
        let (mut miss, mut is_unknown) = (Miss::default(), false);
        for (field, outcome) in outcomes.chain(protocol) {
            match outcome {
                Some(true) => {}
                Some(false) => miss.add(field),
                None => is_unknown = true,
            }
        }
        let is_allow = rule.list == List::Allow;
        let was_passed = || (call.passed).is_some_and(|marks| marks.contains(&mark(rule, call)));
        let holds = match miss.failures {
            0 if !is_unknown => true,
            0 if was_passed() => is_allow,
            0 => {
                self.undecided.push(rule);
                return Some(Holds::Unknown);
            }
            _ => false,
        };
        if holds == is_allow && matches!(rule.list, List::Allow | List::Deny) {
            self.passed.push(rule);
        }
        Some(if holds { Holds::Yes } else { Holds::No(miss) })
    }

    /// The fields without which a rule is undecided.
    pub fn unknown(&self) -> Vec<&'a str> {
        let mut fields = BTreeSet::new();
        for rule in &self.undecided {
            fields.extend(rule.fields());
            fields.extend(mcp::FIELDS.iter().filter(|_| rule.method() == "MCP"));
        }
        fields.retain(|field| !self.known.contains_key(field));
        Vec::from_iter(fields)
    }
}

impl<'a> Miss<'a> {
    fn add(&mut self, field: &'a str) {
        let is_at_the_top = !field.contains(['.', '[']);
        if self.failures == 0 || (is_at_the_top && !self.is_at_the_top) {
            (self.field, self.is_at_the_top) = (field, is_at_the_top);
        }
        self.failures += 1;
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
