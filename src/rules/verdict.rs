//! What a list of layers makes of a call.

use super::call::Call;
use super::layer::{Layer, Role};
use super::refusal::{Blame, Reason, Refusal};
use super::rule::Rule;
use super::rule_set::{Findings, mark};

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

/// A limit that covers a call.
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub rule: &'a Rule,
    pub layer: Layer<'a>,
}

pub fn judge<'a>(call: &Call<'_>, layers: impl IntoIterator<Item = Layer<'a>>) -> Verdict<'a> {
    let (mut verdict, mut findings) = (Verdict::default(), Findings::default());
    let path = call.canonical_path();
    for layer in layers {
        let reason = match (layer.role, layer.rules(), &path) {
            (Role::Stops(reason), ..) => Some(Reason::Stopped(reason)),
            (_, None, _) => Some(Reason::Broken),
            (_, Some(rules), _) if rules.is_empty() => None,
            (_, Some(rules), Ok(path)) => rules.judge(call, path, &mut findings).map(Reason::Rules),
            (_, Some(_), Err(problem)) => Some(Reason::Ambiguous(problem.clone().into())),
        };
        let limits = findings.limits.drain(..).map(|rule| Limit { rule, layer });
        match reason {
            Some(reason) => verdict.object(Refusal { layer, reason }),
            None => verdict.limits.extend(limits),
        }
    }
    (verdict.unknown, verdict.passed) = (findings.unknown, findings.passed);
    verdict
}

impl<'a> Verdict<'a> {
    fn object(&mut self, refusal: Refusal<'a>) {
        let best = match refusal.layer.is_enforced() {
            true => &mut self.refusal,
            false => &mut self.observed,
        };
        if best
            .as_ref()
            .is_none_or(|best| best.rank() < refusal.rank())
        {
            *best = Some(refusal);
        }
    }

    /// Whether the call's arguments could change it.
    pub fn needs_arguments(&self) -> bool {
        match &self.refusal {
            Some(refusal) => refusal.is_undecided(),
            None => !self.unknown.is_empty(),
        }
    }

    /// For [`Call::passed`].
    pub fn marks(&self, call: &Call<'_>) -> impl Iterator<Item = u64> {
        self.passed.iter().map(|rule| mark(rule, call))
    }
}

impl Limit<'_> {
    /// As the caller may know it.
    pub fn describe(&self) -> String {
        let (rule, list) = (self.layer.show(self.rule), self.layer.list_name("limits"));
        format!("{rule} in {list}")
    }

    pub fn blame(&self) -> Blame {
        Blame {
            layer: self.layer.name.to_owned(),
            rule: self.rule.text().to_owned(),
            field: None,
        }
    }
}
