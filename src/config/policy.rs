//! The policy's settings and its files. Rules stay text here, since their syntax belongs to `policy`.

use std::path::{Path, PathBuf};

use derive_more::Display;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::file;
use super::layers::Layers;
use super::place::{ConfigError, Placed};

pub type RuleList = Placed<Vec<String>>;

#[derive(Deserialize, JsonSchema)]
pub struct PolicySettings {
    #[serde(flatten)]
    pub main: LayerSettings,
    pub narrow: LayerSettings,
    /// Folders in which each file is one more layer; a change applies within 2 s
    #[schemars(extend("minItems" = 1))]
    pub dir: Option<Placed<Vec<PathBuf>>>,
    /// While this file exists and is not empty, every call is refused
    pub stop_file: Option<Placed<PathBuf>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct LayerSettings {
    /// Rules for what may be called; denies the rest
    #[schemars(extend("minItems" = 1))]
    pub allow: Option<RuleList>,
    /// Rules that win over any allow
    pub deny: Vec<RuleList>,
    /// Each `COUNT/PERIOD RULE`, counted for each subject
    pub limits: Vec<RuleList>,
    /// Procedures that this release doesn't know, each `NAME FIELD...`
    pub procedures: Vec<RuleList>,
    /// enforce, or observe to only record what would be refused
    #[schemars(extend("default" = "enforce"))]
    pub mode: PolicyMode,
}

#[derive(Clone, Copy, PartialEq, Eq, Display, Serialize, Deserialize, JsonSchema)]
#[display(rename_all = "lowercase")]
#[serde(rename_all = "lowercase")]
pub enum PolicyMode {
    Enforce,
    Observe,
}

impl LayerSettings {
    /// Reads a policy file, whose keys stand at its top or under `policy`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, ConfigError> {
        let invalid = |why| ConfigError(format!("Cannot use {}: {why}.", file::origin(path)));
        if file::format(path).is_none() {
            return Err(invalid(
                "a policy file's name must end in .toml, .yaml or .yml. Rename it, or to have it \
                 skipped, start its name with a dot",
            ));
        }
        let mut layers = Layers::of_defaults(Catalog::of::<Self>(""));
        layers.add_file(path, text, "policy.")?;
        let layer: Self = layers.extract("")?;
        if layer.allow.is_none() && layer.deny.is_empty() && layer.limits.is_empty() {
            return Err(invalid(
                "it has no allow, deny or limits, so it would restrict nothing. If that is meant, \
                 give it an empty deny list, or remove it",
            ));
        }
        Ok(layer)
    }
}
