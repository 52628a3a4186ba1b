//! Settings: layers in, typed values out. No other module sees a layer.
//!
//! The settings are serde structs, and their derived schema is the list of keys. No struct here has
//! `Debug`, since a URL or a header among them may hold a credential.

mod catalog;
mod environment;
mod file;
pub mod forms;
mod inputs;
mod layers;
mod listen;
mod listing;
mod place;
mod policy;
pub mod schema;
mod settings;
mod slips;
mod source;
mod spelling;
#[cfg(test)]
pub mod tests;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;

pub use catalog::{Catalog, VARIABLE_PREFIX};
pub use environment::{Environment, TraceExport};
pub use file::MAX_FILE_BYTES;
pub use inputs::Inputs;
use layers::Layers;
pub use listen::Listen;
pub use listing::list;
pub use place::{ConfigError, Place};
pub use policy::{LayerSettings, PolicyMode, PolicySettings, RuleList};
pub use settings::*;
pub use source::{SourceKind, SourceSetup, catalog};

/// All that a run is told. `S` is what the kinds of JWT source make of their settings.
pub struct Config<S> {
    pub settings: Settings,
    pub environment: Environment,
    /// `None` when every call must bring a user's JWT.
    pub source: Option<S>,
    /// What loads, but may not do what its writer meant.
    pub warnings: Vec<String>,
}

pub fn load<S>(inputs: &Inputs, kinds: &[SourceKind<S>]) -> Result<Config<S>, ConfigError> {
    let layers = Layers::stack(inputs, catalog(kinds))?;
    let settings: Settings = layers.extract("")?;
    let mut warnings = layers.warnings.clone();
    settings.check(&layers)?;
    let source = (settings.users.mode != UsersMode::Required)
        .then(|| source::open(&layers, &settings, inputs, kinds, &mut warnings))
        .transpose()?;
    Ok(Config {
        environment: Environment::read(inputs, &mut warnings),
        settings,
        source,
        warnings,
    })
}

/// One table of the settings, such as `admin`, for a command that needs no more.
pub fn load_table<T: DeserializeOwned + JsonSchema, S>(
    name: &str,
    inputs: &Inputs,
    kinds: &[SourceKind<S>],
) -> Result<T, ConfigError> {
    Layers::stack(inputs, catalog(kinds))?.extract(&format!("{name}."))
}

/// Makes `inputs` those of a proxy for users alone, which needs no source, as if by `flag`.
pub fn serve_users_only<S>(inputs: &mut Inputs, flag: &'static str, kinds: &[SourceKind<S>]) {
    if let Ok(users) = load_table::<UsersSettings, _>("users", inputs, kinds)
        && users.mode == UsersMode::Off
        && users.issuers.is_empty()
    {
        inputs.set(flag, "users.issuers", "*");
    }
    inputs.set(flag, "users.mode", "required");
}
