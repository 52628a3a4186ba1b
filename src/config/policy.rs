//! The policy's settings and its files. Rules stay text here, since their syntax belongs to `policy`.

use std::path::{Path, PathBuf};

use super::catalog::Catalog;
use super::declare::{AddsUp, Declared, Inline, Section, Table, settings};
use super::file::Document;
use super::forms::{Blank, Form, PATH};
use super::layers::Layers;
use super::place::{ConfigError, Placed};

pub type RuleList = Placed<Vec<String>>;

const RULE: Form<String> = Form::text(|rule| Ok(rule.to_owned())).blank(Blank::Refused);
const MODE: Form<PolicyMode> = Form::choice(&[
    ("enforce", PolicyMode::Enforce),
    ("observe", PolicyMode::Observe),
]);

settings! {
    pub struct PolicySettings {
        main: LayerSettings = Inline;
        narrow: LayerSettings = Table;
        /// Folders in which each file is one more layer; a change applies within 2 s
        dir: Option<Placed<Vec<PathBuf>>> = PATH.blank(Blank::RefusedLikeNoItems);
        /// While this file exists and is not empty, every call is refused
        stop_file: Option<Placed<PathBuf>> = PATH.blank(Blank::Refused);
    }

    pub struct LayerSettings {
        /// Rules for what may be called; denies the rest
        allow: Option<RuleList> = RULE.blank(Blank::RefusedLikeNoItems);
        /// Rules that win over any allow
        deny: Vec<RuleList> = AddsUp(RULE);
        /// Each `COUNT/PERIOD RULE`, counted for each subject
        limits: Vec<RuleList> = AddsUp(RULE);
        /// Procedures that this release doesn't know, each `NAME FIELD...`
        procedures: Vec<RuleList> = AddsUp(RULE);
        /// enforce, or observe to only record what would be refused
        mode: PolicyMode = MODE.blank(Blank::RefusedOverAValue), or "enforce";
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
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
        let mut either = Catalog::without_variables();
        for section in ["", "policy."] {
            Self::declare(section, &mut either);
        }
        let mut entries = document.entries(&either)?;
        for (key, _) in &mut entries {
            *key = key.trim_start_matches("policy.").to_owned();
        }
        entries.sort_by(|(one, _), (other, _)| one.cmp(other));
        if let Some([(key, _), _]) = entries
            .array_windows()
            .find(|[one, other]| one.0 == other.0 && !either.adds_up(&one.0))
        {
            return Err(invalid(&format!("{key} is set twice. Keep one")));
        } else if entries.is_empty() {
            return Err(invalid(
                "it is empty, as a file is while it is rewritten. Give it allow, deny or limits, \
                 or remove it",
            ));
        }
        let mut own = Catalog::without_variables();
        Self::declare("", &mut own);
        Section::root(&Layers::of_file(own, document, entries)?).read()
    }
}
