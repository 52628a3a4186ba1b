//! Whether a call may go ahead: it must pass every layer.

mod call;
mod check;
mod condition;
mod counts;
mod folders;
mod foreign;
mod layer;
mod live;
mod load;
mod mcp;
mod path;
mod pattern;
mod procedures;
mod reload;
mod rule;
mod stop;
mod target;
#[cfg(test)]
mod tests;
mod verdict;

use std::sync::Arc;

pub use call::{Call, check_readable, envelope, read_arguments};
pub use check::{check, warning};
pub use condition::{Argument, SUBJECT, quote_text};
pub use counts::{Charge, Counts, Owner};
pub use folders::read_file;
pub use layer::Rules;
pub use live::LivePolicy;
pub use load::Layer;
pub use mcp::is_mcp_protocol;
pub use path::Path;
pub use procedures::{Procedure, Procedures};
pub use reload::{Reloader, Reread, Sources};
pub use rule::{List, Rule};
use verdict::Reason;
pub use verdict::{Blame, Refusal, Verdict, stopped};

use crate::audit::LayerInForce;

/// What a grant's rules are called in messages and in the trail.
pub const GRANT: &str = "grant";

/// All that is in force at one time.
#[derive(Clone, Default)]
pub struct Policy {
    pub layers: Vec<Arc<Layer>>,
    /// Why every call is refused, while the stop file says so.
    pub stopped: Option<String>,
    /// What is wrong with each file that could not be used.
    pub broken: Vec<String>,
}

impl Policy {
    /// Whether there is nothing to judge a call by, unless it has a grant.
    pub fn is_empty(&self) -> bool {
        self.layers.is_empty() && self.stopped.is_none()
    }

    pub fn in_force(&self) -> Vec<LayerInForce<'_>> {
        let layers = self.layers.iter().map(|layer| LayerInForce {
            layer: &layer.name,
            digest: &layer.digest,
            mode: layer.mode(),
        });
        layers.collect()
    }

    pub fn reads_subject(&self) -> bool {
        self.layers.iter().any(|layer| layer.rules.reads_subject)
    }

    pub fn judge<'a>(&'a self, call: &Call<'_>, grant: Option<&'a Rules>) -> Verdict<'a> {
        let mut verdict = Verdict::default();
        if let Some(reason) = &self.stopped {
            verdict.object(true, "policy.stop_file", Reason::Stopped(reason));
            return verdict;
        }
        let path = call.canonical_path();
        for layer in &self.layers {
            match layer.is_broken {
                true => verdict.object(true, &layer.name, Reason::Broken),
                false => verdict.add(&layer.name, &layer.rules, layer.is_enforced, call, &path),
            }
        }
        if let Some(rules) = grant {
            verdict.add(GRANT, rules, true, call, &path);
        }
        verdict
    }
}
