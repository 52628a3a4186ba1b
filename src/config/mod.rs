//! Settings: layers in, typed values out. No other module sees a layer.
//!
//! The settings are serde structs, and their derived schema is the list of keys. No struct here has
//! `Debug`, since a URL or a header among them may hold a credential.

mod catalog;
mod file;
pub mod forms;
mod inputs;
mod layers;
mod ledger;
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
mod trace_export;

use serde::de::DeserializeOwned;

pub use catalog::{Catalog, VARIABLE_PREFIX};
pub use file::MAX_FILE_BYTES;
pub use inputs::Inputs;
use layers::Layers;
pub use ledger::{LedgerSettings, StoreUrl};
pub use listen::Listen;
pub use listing::list;
pub use place::{ConfigError, Place};
pub use policy::{LayerSettings, PolicyMode, PolicySettings, RuleList};
pub use settings::*;
pub use source::{NO_SOURCE, SourceKind, SourceSettings};
pub use trace_export::TraceExport;

pub struct Config {
    pub settings: Settings,
    /// What loads, but may not do what its writer meant.
    pub warnings: Vec<String>,
}

pub fn catalog() -> Catalog {
    Catalog::of::<Settings>("")
}

pub fn load(inputs: &Inputs) -> Result<Config, ConfigError> {
    let layers = Layers::stack(inputs, catalog())?;
    let settings: Settings = layers.extract("")?;
    let mut warnings = layers.warnings.clone();
    settings.check(&layers)?;
    if settings.users.mode != UsersMode::Required {
        warnings.extend(settings.source.check(&layers)?);
    }
    Ok(Config { settings, warnings })
}

/// One table of the settings, such as `admin`, for a command that needs no more.
pub fn load_table<T: DeserializeOwned>(name: &str, inputs: &Inputs) -> Result<T, ConfigError> {
    Layers::stack(inputs, catalog())?.extract(&format!("{name}."))
}

/// Makes `inputs` those of a proxy for users alone, which needs no source, as if by `flag`.
pub fn serve_users_only(inputs: &mut Inputs, flag: &'static str) {
    if let Ok(users) = load_table::<UsersSettings>("users", inputs)
        && users.mode == UsersMode::Off
        && users.issuers.is_empty()
    {
        inputs.set(flag, "users.issuers", "*");
    }
    inputs.set(flag, "users.mode", "required");
}
