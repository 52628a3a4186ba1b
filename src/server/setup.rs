//! All that can be checked before anything listens. `doctor` starts from the same.

use crate::config::{self, Config, ConfigError, Inputs, Settings, TraceExport, UsersMode};
use crate::identity::source::{self, Source};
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
        Ok(Self {
            inputs: inputs.clone(),
            net: Net::new(&settings, inputs)?,
            export_traces: TraceExport::read(inputs, &mut warnings),
            recorders: Recorders::default(),
            settings,
            source,
            policy,
            warnings,
        })
    }
}
