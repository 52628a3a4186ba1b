//! All that can be checked before anything listens. `doctor` starts from the same.

use std::sync::Arc;

use crate::config::{self, Config, ConfigError, Inputs, Settings, TraceExport, UsersMode};
use crate::identity::source::{self, Source};
use crate::ledger::Shared;
use crate::policy::Sources;
use crate::telemetry::Recorders;
use crate::wire::net::Net;

pub struct Setup {
    pub inputs: Inputs,
    pub settings: Settings,
    /// `None` when every call must bring a user's JWT.
    pub source: Option<Box<dyn Source>>,
    pub policy: Sources,
    pub net: Net,
    /// `None` for the one in memory.
    pub ledger: Option<Arc<Shared>>,
    /// With only the metrics, until the server starts.
    pub recorders: Recorders,
    pub export_traces: Option<TraceExport>,
    pub warnings: Vec<String>,
}

impl Setup {
    pub fn load(inputs: &Inputs) -> Result<Self, ConfigError> {
        let Config {
            settings,
            mut warnings,
        } = config::load(inputs)?;
        let has_workload = settings.users.mode != UsersMode::Required;
        let source = (has_workload.then(|| source::open(&settings, inputs))).transpose()?;
        let policy = Sources::load(&settings.policy)?;
        warnings.extend(policy.warnings());
        let (net, recorders) = (Net::new(&settings, inputs)?, Recorders::default());
        Ok(Self {
            inputs: inputs.clone(),
            ledger: Shared::load(&settings, &net, &recorders.metrics)?.map(Arc::new),
            export_traces: TraceExport::read(inputs, &mut warnings),
            net,
            recorders,
            settings,
            source,
            policy,
            warnings,
        })
    }
}
