//! Why a layer refuses a call, and how that is put to the app and to the trail.

use super::call::Call;
use super::layer::Layer;
use super::rule_set::Objection;
use crate::base::problem::{Code, Problem};
use crate::base::text::quote;

pub struct Refusal<'a> {
    pub(super) layer: Layer<'a>,
    pub(super) reason: Reason<'a>,
}

pub(super) enum Reason<'a> {
    Rules(Objection<'a>),
    Ambiguous(Box<Problem>),
    Broken,
    Stopped(&'a str),
}

/// What the trail says of a refusal.
pub struct Blame {
    pub layer: String,
    /// The rule that refuses, or else the list or the layer.
    pub rule: String,
    /// What kept the nearest allow rule from holding.
    pub field: Option<String>,
}

impl Refusal<'_> {
    pub fn is_undecided(&self) -> bool {
        matches!(self.reason, Reason::Rules(Objection::Undecided(_)))
    }

    /// Of several, the highest is given: one that needs no body, and rather a deny rule.
    pub(super) fn rank(&self) -> u8 {
        match self.reason {
            Reason::Rules(Objection::Undecided(_)) => 0,
            Reason::Rules(Objection::NotAllowed(_) | Objection::NoWebSocketRule) => 1,
            _ => 2,
        }
    }

    pub fn blame(&self) -> Blame {
        let (rule, field) = match &self.reason {
            Reason::Rules(Objection::DeniedBy(rule) | Objection::Undecided(rule)) => {
                (rule.text().to_owned(), None)
            }
            Reason::Rules(Objection::NotAllowed(field)) => (self.layer.list_name("allow"), *field),
            Reason::Rules(Objection::NoWebSocketRule) => (self.layer.list_name("allow"), None),
            _ => (self.layer.name.to_owned(), None),
        };
        Blame {
            layer: self.layer.name.to_owned(),
            rule,
            field: field.map(str::to_owned),
        }
    }

    pub fn problem(&self, call: &Call<'_>) -> Problem {
        let Self { layer, reason } = self;
        let (name, allow, deny) = (
            layer.name,
            layer.list_name("allow"),
            layer.list_name("deny"),
        );
        let ask = match layer.grant() {
            Some(_) => "If the task needs this call, its host must ask for a grant that allows it",
            None => {
                "If the call should be allowed, ask whoever runs the proxy to change the policy"
            }
        };
        let (cause, fix) = match reason {
            Reason::Ambiguous(problem) => return (**problem).clone(),
            Reason::Stopped(reason) => return stopped(reason),
            Reason::Broken => (
                format!("is denied because the new policy file {name} is broken"),
                "Whoever runs the proxy can find the line in its log",
            ),
            Reason::Rules(Objection::DeniedBy(rule)) => {
                let rule = layer.show(rule);
                (format!("is denied by the rule {rule} in {deny}"), ask)
            }
            Reason::Rules(Objection::NotAllowed(None)) => {
                (format!("matches no rule in {allow}"), ask)
            }
            Reason::Rules(Objection::NotAllowed(Some(field))) => {
                let field = quote(field);
                (
                    format!("matches no rule in {allow}, because of its {field}"),
                    ask,
                )
            }
            Reason::Rules(Objection::NoWebSocketRule) => (
                format!("opens a WebSocket, but matches no WS rule in {allow}"),
                "No rule can see a WebSocket's messages. To allow one all the same, add \
                 `WS /its/path` to that list, beside `* *` if it had no rule",
            ),
            Reason::Rules(Objection::Undecided(rule)) => {
                let rule = layer.show(rule);
                (
                    format!(
                        "was open when the rule {rule} came in {name}, and can't be judged by it"
                    ),
                    "A new call will be judged as usual",
                )
            }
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
