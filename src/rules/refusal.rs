//! Why a layer refuses a call, and how that is put to the app and to the trail.

use super::call::Call;
use super::layer::Layer;
use super::rule::Rule;
use crate::base::problem::{Code, Problem};
use crate::base::text::quote;

pub struct Refusal<'a> {
    pub(super) layer: Layer<'a>,
    pub(super) reason: Reason<'a>,
}

pub(super) enum Reason<'a> {
    DeniedBy(&'a Rule),
    /// With the field that kept the nearest allow rule from holding, if one covered the path.
    NotAllowed(Option<&'a str>),
    NoWebSocketRule,
    /// The rule needs a field whose value is not known.
    Undecided(&'a Rule),
    /// The field that this limit adds up is no amount.
    NoAmount(&'a Rule),
    TooCostly,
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
        matches!(self.reason, Reason::Undecided(_))
    }

    /// Of several, the highest is given: one that needs no body, and rather a deny rule.
    pub(super) fn rank(&self) -> u8 {
        match self.reason {
            Reason::Undecided(_) => 0,
            Reason::NotAllowed(_) | Reason::NoWebSocketRule => 1,
            _ => 2,
        }
    }

    pub fn blame(&self) -> Blame {
        let layer = self.layer.name.to_owned();
        let (rule, field) = match self.reason {
            Reason::DeniedBy(rule) | Reason::Undecided(rule) => (rule.text().to_owned(), None),
            Reason::NoAmount(rule) => (rule.text().to_owned(), rule.picked().map(str::to_owned)),
            Reason::NotAllowed(field) => (self.layer.list_name("allow"), field.map(str::to_owned)),
            Reason::NoWebSocketRule => (self.layer.list_name("allow"), None),
            _ => (layer.clone(), None),
        };
        Blame { layer, rule, field }
    }

    pub fn problem(&self, call: &Call<'_>) -> Problem {
        let Self { layer, reason } = self;
        let (name, allow) = (layer.name, layer.list_name("allow"));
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
            Reason::DeniedBy(rule) => {
                let (rule, deny) = (layer.show(rule), layer.list_name("deny"));
                (format!("is denied by the rule {rule} in {deny}"), ask)
            }
            Reason::NotAllowed(None) => (format!("matches no rule in {allow}"), ask),
            Reason::NotAllowed(Some(field)) => {
                let field = quote(field);
                let cause = format!("matches no rule in {allow}, because of its {field}");
                let fix =
                    "Check that it is there, and its value, its JSON type and its letter case";
                (cause, &*format!("{fix}. {ask}"))
            }
            Reason::NoWebSocketRule => (
                format!("opens a WebSocket, but matches no WS rule in {allow}"),
                "No rule can see a WebSocket's messages. To allow one all the same, add \
                 `WS /its/path` to that list, beside `* *` if it had no rule",
            ),
            Reason::Undecided(rule) => {
                let rule = layer.show(rule);
                let cause = format!("was open when the rule {rule} came in {name}");
                (
                    cause + ", and can't be judged by it",
                    "A new call will be judged as usual",
                )
            }
            Reason::NoAmount(rule) => {
                let (rule, limits) = (layer.show(rule), layer.list_name("limits"));
                let cause = format!("has no number from zero up for the sum {rule} in {limits}");
                (cause, "Send that field as a JSON number")
            }
            Reason::TooCostly => (
                format!("takes too much work to judge by the rules of {name}"),
                "Send a shorter path and values, or have fewer rules search them with `*text*`",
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
