//! All that can be checked before anything listens. `doctor` starts from the same.

use std::sync::Arc;

use crate::config::{self, Config, ConfigError, Inputs, Settings};
use crate::identity::source::{self, Source};
use crate::policy::{Reread, Sources};
use crate::telemetry::Metrics;
use crate::wire::net::Net;

pub struct Setup {
    pub settings: Settings,
    /// `None` when every call must bring a user's JWT.
    pub source: Option<Box<dyn Source>>,
    pub policy: Sources,
    pub reread_policy: Reread,
    pub net: Net,
    pub metrics: Arc<Metrics>,
    pub export_traces: Option<config::TraceExport>,
    pub warnings: Vec<String>,
}

impl Setup {
    pub fn load(inputs: &Inputs) -> Result<Self, ConfigError> {
        let Config {
            settings,
            environment,
            source,
            mut warnings,
        } = config::load(inputs, source::KINDS)?;
        let policy = Sources::load(&settings.policy)?;
        warnings.extend(policy.warnings());
        let inputs = inputs.clone();
        Ok(Self {
            net: Net::new(&settings, &environment)?,
            export_traces: environment.export_traces,
            metrics: Arc::new(Metrics::new()),
            settings,
            source,
            policy,
            reread_policy: Arc::new(move || config::load_table("policy", &inputs, source::KINDS)),
            warnings,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting_with_its_default_and_no_other() {
        let mut documented: Vec<(&str, &str)> = include_str!("../../docs/settings.md")
            .split("## ")
            .filter(|section| section.starts_with("Every setting"))
            .flat_map(str::lines)
            .filter_map(|row| row.strip_prefix("| `")?.split_once("` |"))
            .map(|(name, rest)| {
                (
                    name,
                    rest.split('|').next().unwrap().trim_matches([' ', '`']),
                )
            })
            .collect();
        let catalog = config::catalog(source::KINDS);
        let keys = catalog.keys().iter();
        let mut known: Vec<_> = keys.map(|key| (&*key.name, &*key.default)).collect();
        documented.sort();
        known.sort();
        assert_eq!(documented, known);
    }
}
