//! What the layers together make of a call, and how that is put to the app and to the trail.

use super::GRANT;
use super::call::Call;
use super::counts::Limit;
use super::layer::{Findings, Objection, Rules, mark};
use super::path::Path;
use super::rule::Rule;
use crate::base::problem::{Code, Problem};
use crate::base::text::quote;

#[derive(Default)]
pub struct Verdict<'a> {
    pub refusal: Option<Refusal<'a>>,
    /// What a layer that only observes would have refused it for.
    pub observed: Option<Refusal<'a>>,
    /// The fields that must be known before every layer can decide.
    pub unknown: Vec<&'a str>,
    pub limits: Vec<Limit<'a>>,
    passed: Vec<&'a Rule>,
}

/// What the trail says of a refusal.
pub struct Blame {
    pub layer: String,
    /// The rule that refuses, or else the list or the layer.
    pub rule: String,
    /// What kept the nearest allow rule from holding.
    pub field: Option<String>,
}

pub struct Refusal<'a> {
    pub layer: &'a str,
    reason: Reason<'a>,
}

pub(super) enum Reason<'a> {
    Rules(Objection<'a>),
    Ambiguous(Box<Problem>),
    /// The layer's file has never been good.
    Broken,
    Stopped(&'a str),
}

impl<'a> Verdict<'a> {
    /// Has one more layer judge the call.
    pub(super) fn add(
        &mut self,
        layer: &'a str,
        rules: &'a Rules,
        is_enforced: bool,
        call: &Call<'_>,
        path: &Result<Path, Problem>,
    ) {
        let mut findings = Findings {
            unknown: std::mem::take(&mut self.unknown),
            passed: std::mem::take(&mut self.passed),
            limits: Vec::new(),
        };
        let reason = match path {
            _ if rules.is_empty() => None,
            Ok(path) => rules.judge(call, path, &mut findings).map(Reason::Rules),
            Err(problem) => Some(Reason::Ambiguous(problem.clone().into())),
        };
        (self.unknown, self.passed) = (findings.unknown, findings.passed);
        let limits = findings.limits.into_iter().map(|rule| Limit {
            rule,
            layer,
            is_enforced,
        });
        match reason {
            Some(reason) => self.object(is_enforced, layer, reason),
            None => self.limits.extend(limits),
        }
    }

    /// For [`Call::passed`].
    pub fn marks(&self, call: &Call<'_>) -> impl Iterator<Item = u64> {
        self.passed.iter().map(|rule| mark(rule, call))
    }

    /// Of several reasons, one that needs no body comes first, and then a deny rule.
    pub(super) fn object(&mut self, is_enforced: bool, layer: &'a str, reason: Reason<'a>) {
        let rank = |reason: &Reason<'_>| match reason {
            Reason::Rules(Objection::Undecided(_)) => 0,
            Reason::Rules(Objection::NotAllowed(_) | Objection::NoWebSocketRule) => 1,
            _ => 2,
        };
        let first = match is_enforced {
            true => &mut self.refusal,
            false => &mut self.observed,
        };
        if first
            .as_ref()
            .is_none_or(|first| rank(&first.reason) < rank(&reason))
        {
            *first = Some(Refusal { layer, reason });
        }
    }

    /// Whether the call's arguments could change it.
    pub fn needs_arguments(&self) -> bool {
        match &self.refusal {
            Some(refusal) => refusal.is_undecided(),
            None => !self.unknown.is_empty(),
        }
    }
}

impl Refusal<'_> {
    pub fn is_undecided(&self) -> bool {
        matches!(self.reason, Reason::Rules(Objection::Undecided(_)))
    }

    pub fn blame(&self) -> Blame {
        let (rule, field) = match &self.reason {
            Reason::Rules(Objection::DeniedBy(rule) | Objection::Undecided(rule)) => {
                (rule.text().to_owned(), None)
            }
            Reason::Rules(Objection::NotAllowed(field)) => (list_name(self.layer, "allow"), *field),
            Reason::Rules(Objection::NoWebSocketRule) => (list_name(self.layer, "allow"), None),
            _ => (self.layer.to_owned(), None),
        };
        Blame {
            layer: self.layer.to_owned(),
            rule,
            field: field.map(str::to_owned),
        }
    }

    pub fn problem(&self, call: &Call<'_>) -> Problem {
        let ask = match self.layer {
            GRANT => "If the task needs this call, its host must ask for a grant that allows it",
            _ => "If the call should be allowed, ask whoever runs the proxy to change the policy",
        };
        let list = |name| list_name(self.layer, name);
        let (cause, fix) = match &self.reason {
            Reason::Ambiguous(problem) => return (**problem).clone(),
            Reason::Stopped(reason) => return stopped(reason),
            Reason::Broken => (
                format!(
                    "is denied because the new policy file {} is broken",
                    self.layer
                ),
                "Whoever runs the proxy can find the line in its log",
            ),
            Reason::Rules(Objection::DeniedBy(rule)) => (
                format!(
                    "is denied by the rule {} in {}",
                    shown(self.layer, rule),
                    list("deny")
                ),
                ask,
            ),
            Reason::Rules(Objection::NotAllowed(field)) => {
                let field = field.map(|field| format!(", because of its {}", quote(field)));
                (
                    format!(
                        "matches no rule in {}{}",
                        list("allow"),
                        field.unwrap_or_default()
                    ),
                    ask,
                )
            }
            Reason::Rules(Objection::NoWebSocketRule) => (
                format!(
                    "opens a WebSocket, but matches no WS rule in {}",
                    list("allow")
                ),
                "No rule can see a WebSocket's messages. To allow one all the same, add \
                 `WS /its/path` to that list, beside `* *` if it had no rule",
            ),
            Reason::Rules(Objection::Undecided(rule)) => (
                format!(
                    "was open when the rule {} came in {}, and can't be judged by it",
                    shown(self.layer, rule),
                    self.layer
                ),
                "A new call will be judged as usual",
            ),
        };
        let call = quote(&format!("{} {}", call.method, call.path));
        Code::PolicyDenied.because(format!("The call {call} {cause}"), fix)
    }
}

pub fn stopped(reason: &str) -> Problem {
    Code::PolicyDenied.because(
        format!("The proxy is stopped: {reason}"),
        "Only whoever runs the proxy can lift the stop, and no call works until then",
    )
}

/// A caller may know its grant's rules, but no value of a policy's.
pub(super) fn shown(layer: &str, rule: &Rule) -> String {
    match layer {
        GRANT => quote(rule.text()),
        _ => quote(&rule.outline()),
    }
}

/// As in `policy.allow`, or `/etc/policy/team.toml#allow`.
pub(super) fn list_name(layer: &str, list: &str) -> String {
    let separator = if layer.contains('/') { '#' } else { '.' };
    format!("{layer}{separator}{list}")
}
