//! The policy's settings and its files. Rules stay text here, since their syntax belongs to `policy`.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::catalog::Catalog;
use super::file::Document;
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

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PolicyMode {
    Enforce,
    Observe,
}

impl LayerSettings {
    /// Reads a policy file, whose keys stand at its top or under `policy`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, ConfigError> {
        let document = Document::new(path, text.to_owned());
        let invalid = |why: &str| ConfigError(format!("Cannot use {}: {why}.", document.origin));
        if !document.names_its_format() {
            return Err(invalid(
                "a policy file's name must end in .toml, .yaml or .yml. Rename it, or to have it \
                 skipped, start its name with a dot",
            ));
        }
        let catalog = Catalog::of::<Self>("");
        let entries = document.entries(&catalog, "policy.")?;
        if entries.is_empty() {
            return Err(invalid(
                "it is empty, as a file is while it is rewritten. Give it allow, deny or limits, \
                 or remove it",
            ));
        }
        let mut layers = Layers::of_defaults(catalog);
        entries
            .into_iter()
            .try_for_each(|given| layers.set(given))?;
        layers.extract("")
    }
}
