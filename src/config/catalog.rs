//! The list of all keys. The defaults, the check for unknown keys and `--help` come from it.

use super::forms::{Blank, Shape};
use super::place::ConfigError;
use crate::base::text;

pub const VARIABLE_PREFIX: &str = "SWIRLS_PROXY_";

pub struct Key {
    pub name: String,
    /// Empty where the setting is unset by default.
    pub default: &'static str,
    pub help: String,
    pub(super) shape: Shape,
    /// The only words that it takes, if it is limited to some.
    pub(super) choices: Vec<&'static str>,
    /// The kinds of source that use it, unless all do.
    pub(super) kinds: Vec<&'static str>,
    pub(super) is_list: bool,
    /// Whether each place that sets it adds to the others, where it would replace them.
    pub(super) adds_up: bool,
    pub(super) blank: Blank,
}

#[derive(Default)]
pub struct Catalog {
    pub(super) keys: Vec<Key>,
    /// A policy file's keys can't be set by variables.
    is_for_files_only: bool,
}

impl Catalog {
    pub(super) fn without_variables() -> Self {
        Self {
            keys: Vec::new(),
            is_for_files_only: true,
        }
    }

    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub(super) fn find(&self, name: &str) -> Option<&Key> {
        self.keys.iter().find(|key| key.name == name)
    }

    pub(super) fn adds_up(&self, name: &str) -> bool {
        self.find(name).is_some_and(|key| key.adds_up)
    }

    /// Whether `name` is a table of settings, such as `source`.
    pub(super) fn is_section(&self, name: &str) -> bool {
        self.keys.iter().any(|key| {
            key.name
                .strip_prefix(name)
                .is_some_and(|rest| rest.starts_with('.'))
        })
    }

    pub(super) fn unknown(&self, name: &str, origin: &str) -> ConfigError {
        let nearest = self.nearest(name);
        let variable = match self.is_for_files_only {
            true => String::new(),
            false => format!(" ({})", variable(nearest)),
        };
        // Lower case hides a pasted JWT from `quote`, but no key is this long.
        let name = text::quote(&name.chars().take(40).collect::<String>());
        ConfigError(format!(
            "{name}, in {origin}, is not a setting. Did you mean {nearest}{variable}?"
        ))
    }

    /// The known key that `name` was most likely meant to be.
    fn nearest(&self, name: &str) -> &str {
        let mut name: String = name.chars().take(100).collect();
        if let Some(section) = name.strip_suffix("port") {
            name = format!("{}listen", section.replace('_', "."));
        }
        let distance = |key: &&Key| {
            // A key that lacks only its section is a near miss too.
            let lacks_section = key.name.ends_with(&format!(".{name}"));
            if lacks_section {
                1
            } else {
                strsim::damerau_levenshtein(&key.name, &name)
            }
        };
        self.keys
            .iter()
            .min_by_key(distance)
            .map_or("", |key| &key.name)
    }
}

/// Letter case, stray spaces and `-` for `_` make no difference to a key.
pub fn normalise(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

pub fn variable(name: &str) -> String {
    format!(
        "{VARIABLE_PREFIX}{}",
        name.replace('.', "__").to_uppercase()
    )
}
