//! Stacks defaults, file, environment and flags, and remembers where each value was set.

use std::path::PathBuf;
use std::sync::Arc;

use figment::value::Value;

use super::catalog::{self, Catalog, VARIABLE_PREFIX};
use super::file::Document;
use super::inputs::Inputs;
use super::place::{ConfigError, Place, Placed};
use super::slips;
use crate::base::text::{self, quote};

const CONFIG_VARIABLE: &str = "SWIRLS_PROXY_CONFIG";

pub struct Layers {
    pub catalog: Catalog,
    /// Every value that was given, the lowest layer's first.
    values: Vec<Placed<Value>>,
    document: Option<Arc<Document>>,
    pub warnings: Vec<String>,
}

impl Layers {
    pub fn stack(inputs: &Inputs, catalog: Catalog) -> Result<Self, ConfigError> {
        let mut layers = Self::of_defaults(catalog);
        if let Some(path) = config_file(inputs)? {
            let document = Document::read(&path)?;
            let entries = document.entries(&layers.catalog)?;
            if entries.is_empty() {
                return Err(ConfigError(format!(
                    "Cannot use {}: it is empty of settings, as a file is while it is rewritten. \
                     Write them in it, or leave out --config and {CONFIG_VARIABLE}.",
                    document.origin
                )));
            }
            layers.add_file(document, entries)?;
        }
        for (name, value) in &inputs.variables {
            layers.set_variable(name, value)?;
        }
        for flag in &inputs.flags {
            let key = catalog::normalise(&flag.key);
            let origin = format!("the flag {}", flag.name);
            if layers.catalog.find(&key).is_none() {
                return Err(layers.catalog.unknown(&key, &origin));
            }
            layers.set(&origin, &key, flag.value.as_str().into())?;
        }
        Ok(layers)
    }

    pub fn of_file(
        catalog: Catalog,
        document: Document,
        entries: Vec<(String, Value)>,
    ) -> Result<Self, ConfigError> {
        let mut layers = Self::of_defaults(catalog);
        layers.add_file(document, entries)?;
        Ok(layers)
    }

    fn add_file(
        &mut self,
        document: Document,
        entries: Vec<(String, Value)>,
    ) -> Result<(), ConfigError> {
        let origin = document.origin.clone();
        self.document = Some(document.into());
        (entries.into_iter()).try_for_each(|(key, value)| self.set(&origin, &key, value))
    }

    fn of_defaults(catalog: Catalog) -> Self {
        let defaults = catalog.keys().iter().filter(|key| !key.default.is_empty());
        let values = defaults.map(|key| Place::of_default(&key.name).holding(key.default.into()));
        Self {
            values: values.collect(),
            catalog,
            document: None,
            warnings: Vec::new(),
        }
    }

    /// The value of the highest layer that has one.
    pub fn find(&self, key: &str) -> Option<Placed<Value>> {
        self.find_all(key).last().cloned()
    }

    pub fn find_all(&self, key: &str) -> impl Iterator<Item = &Placed<Value>> {
        (self.values.iter()).filter(move |found| found.place.key() == key)
    }

    fn place(&self, key: &str, origin: &str) -> Place {
        Place {
            origin: Some(origin.into()),
            document: self.document.clone().filter(|file| file.origin == origin),
            ..Place::of_default(key)
        }
    }

    fn set_variable(&mut self, name: &str, value: &str) -> Result<(), ConfigError> {
        let spelt_right = name.trim().to_uppercase().replace('-', "_");
        let Some(rest) = spelt_right.strip_prefix(VARIABLE_PREFIX) else {
            return Ok(());
        };
        let origin = format!("the variable {}", text::printable(name));
        let key = catalog::normalise(&rest.replace("__", "."));
        if name.starts_with(VARIABLE_PREFIX) && self.catalog.find(&key).is_some() {
            // Always as text, so that `007` or `1e5` stays what it is.
            self.set(&origin, &key, value.into())
        } else if name == CONFIG_VARIABLE || name == spelt_right && is_service_link(name, value) {
            Ok(())
        } else if key.starts_with("config") {
            Err(ConfigError(format!(
                "Nothing reads {origin}. Did you mean {CONFIG_VARIABLE}?"
            )))
        } else {
            Err(self.catalog.unknown(&key, &origin))
        }
    }

    fn set(&mut self, origin: &str, name: &str, value: Value) -> Result<(), ConfigError> {
        let Some(key) = self.catalog.find(name) else {
            return Ok(());
        };
        let given = self.place(name, origin).holding(value);
        let below = self.find(name).filter(|below| !below.place.is_default());
        slips::check_blank(key, &given, below.as_ref())?;
        if slips::is_blank(&given) {
            return Ok(());
        }
        if let Some(below) = below.filter(|_| key.is_list && !key.adds_up) {
            self.warnings
                .extend(slips::check_replacement(key, &given, &below)?);
        }
        self.values.push(given);
        Ok(())
    }
}

/// Only one is read, and another may hold rules.
fn config_file(inputs: &Inputs) -> Result<Option<PathBuf>, ConfigError> {
    let in_variable = inputs.variables.get(CONFIG_VARIABLE);
    let mut named = Vec::from_iter(in_variable.map(|path| PathBuf::from(path.trim())));
    named.extend(inputs.config_files.iter().cloned());
    named.dedup();
    match &named[..] {
        [first, ..] if first.as_os_str().is_empty() => Err(ConfigError(format!(
            "{CONFIG_VARIABLE} is blank, so it names no config file. Write \
             {CONFIG_VARIABLE}=proxy.toml, or unset it."
        ))),
        [first, second, ..] => {
            let [first, second] = [first, second].map(|path| quote(&path.to_string_lossy()));
            Err(ConfigError(format!(
                "The config files {first} and {second} are both named, by --config or \
                 {CONFIG_VARIABLE}, but only one can be read. Put the settings in one file, and \
                 name only that."
            )))
        }
        _ => Ok(named.pop()),
    }
}

/// Kubernetes gives every pod these variables for each Service whose name starts as ours does.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_protocol = |word: &str| matches!(&*word.to_uppercase(), "TCP" | "UDP" | "SCTP");
    let words: Vec<&str> = name.split('_').collect();
    match words[..] {
        [.., "SERVICE", "HOST"] => true,
        _ if words.windows(2).any(|pair| pair == ["SERVICE", "PORT"]) => true,
        [.., "PORT", number, protocol, "ADDR" | "PORT" | "PROTO"]
        | [.., "PORT", number, protocol]
            if number.parse::<u16>().is_ok() && is_protocol(protocol) =>
        {
            true
        }
        [.., "PORT"] => value
            .split_once("://")
            .is_some_and(|(scheme, _)| is_protocol(scheme)),
        _ => false,
    }
}
