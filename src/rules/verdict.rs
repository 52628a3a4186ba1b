//! What a list of layers makes of a call.

use super::call::Call;
use super::layer::{Layer, Role};
use super::refusal::{Blame, Reason, Refusal};
use super::rule::{List, Rule};
use super::trial::{Trial, mark, subject_of};

#[derive(Default)]
pub struct Verdict<'a> {
    pub refusal: Option<Refusal<'a>>,
    /// What a layer that only observes would have refused it for.
    pub observed: Option<Refusal<'a>>,
    /// The fields that must be known before every layer can decide.
    pub unknown: Vec<&'a str>,
    pub limits: Vec<Limit<'a>>,
    /// The rules that remember a field of its reply.
    pub memos: Vec<Limit<'a>>,
    passed: Vec<&'a Rule>,
}

/// A limit that covers a call.
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub rule: &'a Rule,
    pub layer: Layer<'a>,
    /// One call, or the millionths of a sum.
    pub amount: u64,
}

pub fn judge<'a>(
    call: &Call<'_>,
    layers: impl IntoIterator<Item = Layer<'a>, IntoIter: Clone>,
) -> Verdict<'a> {
    let (path, subject) = (call.canonical_path(), subject_of(call));
    let (mut verdict, mut trial) = (Verdict::default(), Trial::new(call, &subject));
    let layers = layers.into_iter();
    // Those that only observe come last, so that the work they take can't refuse a call.
    let enforced = layers.clone().filter(|layer| layer.is_enforced());
    for layer in enforced.chain(layers.filter(|layer| !layer.is_enforced())) {
        let reason = match (layer.role, layer.rules(), &path) {
            (Role::Stops(reason), ..) => Some(Reason::Stopped(reason)),
            (_, None, _) => Some(Reason::Broken),
            (_, Some(rules), _) if rules.is_empty() => None,
            (_, Some(rules), Ok(path)) => trial.objection(layer, rules, path),
            (_, Some(_), Err(problem)) => Some(Reason::Ambiguous(problem.clone().into())),
        };
        for (rule, amount) in trial.covering.drain(..).filter(|_| reason.is_none()) {
            let list = match rule.list {
                List::Remember => &mut verdict.memos,
                _ => &mut verdict.limits,
            };
            list.push(Limit {
                rule,
                layer,
                amount,
            });
        }
        if let Some(reason) = reason {
            verdict.object(Refusal { layer, reason });
        }
        if matches!(layer.role, Role::Stops(_)) {
            break;
        }
    }
    (verdict.unknown, verdict.passed) = (trial.unknown(), trial.passed);
    verdict
}

impl<'a> Verdict<'a> {
    fn object(&mut self, refusal: Refusal<'a>) {
        let best = match refusal.layer.is_enforced() {
            true => &mut self.refusal,
            false => &mut self.observed,
        };
        if best.as_ref().map(Refusal::rank) < Some(refusal.rank()) {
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
