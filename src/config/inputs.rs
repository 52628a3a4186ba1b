//! Everything that settings are read from.

use std::collections::BTreeMap;
use std::path::PathBuf;

/// It has no `Debug`, since variables hold credentials.
#[derive(Clone, Default)]
pub struct Inputs {
    /// As the flags name them.
    pub config_files: Vec<PathBuf>,
    pub variables: BTreeMap<String, String>,
    pub flags: Vec<Flag>,
}

#[derive(Clone)]
pub struct Flag {
    /// As the user typed it, such as `--listen`.
    pub name: &'static str,
    pub key: String,
    pub value: String,
}

impl Inputs {
    /// The first of these variables that is set and not empty.
    pub fn variable(&self, names: &[&str]) -> Option<&str> {
        let values = names.iter().filter_map(|name| self.variables.get(*name));
        values
            .map(|value| value.trim())
            .find(|value| !value.is_empty())
    }

    /// As if by `--set`, but with another flag's `name` in messages.
    pub fn set(&mut self, name: &'static str, key: &str, value: &str) {
        self.flags.push(Flag {
            name,
            key: key.into(),
            value: value.into(),
        });
    }
}
