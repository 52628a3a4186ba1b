//! Stacks defaults, file, environment and flags, and remembers where each value was set.

use std::fs::File;
use std::path::{Path, PathBuf};

use figment::Figment;
use figment::providers::Serialized;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::catalog::{self, Catalog, Key, VARIABLE_PREFIX};
use super::inputs::Inputs;
use super::place::{ConfigError, PLACED, Place, Placed};
use super::{file, slips, spelling};
use crate::base::text::{self, quote};

const CONFIG_VARIABLE: &str = "SWIRLS_PROXY_CONFIG";

pub struct Layers {
    pub catalog: Catalog,
    /// Every value that was given, the lowest layer's first.
    values: Vec<Placed<Value>>,
    pub warnings: Vec<String>,
}

impl Layers {
    pub fn stack(inputs: &Inputs, catalog: Catalog) -> Result<Self, ConfigError> {
        let mut layers = Self::of_defaults(catalog);
        if let Some(path) = config_file(inputs)? {
            let text = File::open(&path).and_then(|file| text::read(file, file::MAX_FILE_BYTES));
            let text = text.map_err(|error| {
                ConfigError(format!(
                    "Cannot read {}: {error}. Point --config or {CONFIG_VARIABLE} at a TOML or \
                     YAML file, saved as UTF-8.",
                    file::origin(&path)
                ))
            })?;
            layers.add_file(&path, &text, "")?;
        }
        for (name, value) in &inputs.variables {
            layers.set_variable(name, value)?;
        }
        for flag in &inputs.flags {
            let origin = format!("the flag {}", flag.name);
            let place = Place::new(&catalog::normalise(&flag.key), Some(&origin));
            layers.set(place.holding(flag.value.as_str().into()))?;
        }
        Ok(layers)
    }

    pub fn of_defaults(catalog: Catalog) -> Self {
        let defaults = catalog.keys.iter().filter(|key| !key.default.is_empty());
        let given = |key: &Key| Place::new(&key.name, None).holding(key.default.as_str().into());
        Self {
            values: defaults.map(given).collect(),
            catalog,
            warnings: Vec::new(),
        }
    }

    /// Its keys may stand behind `prefix`.
    pub fn add_file(&mut self, path: &Path, text: &str, prefix: &str) -> Result<(), ConfigError> {
        let entries = file::entries(path, text, &self.catalog, prefix)?;
        entries.into_iter().try_for_each(|given| self.set(given))
    }

    /// The value of the highest layer that has one.
    pub fn find(&self, key: &str) -> Option<&Placed<Value>> {
        self.values.iter().rfind(|found| found.place.key() == key)
    }

    /// The values that count for `key`, each with the type that its schema names.
    pub fn in_force(&self, key: &Key) -> Result<Vec<Placed<Value>>, ConfigError> {
        let all = (self.values.iter()).filter(|found| found.place.key() == key.name);
        let given = match key.adds_up {
            true => all.collect(),
            false => Vec::from_iter(self.find(&key.name)),
        };
        let typed = |Placed { value, place }: &Placed<Value>| match spelling::typed(key, value) {
            Ok(value) => Ok(place.clone().holding(value)),
            Err(problem) => Err(place.invalid(problem)),
        };
        given.into_iter().map(typed).collect()
    }

    /// The settings under `section`, which is empty or ends in a dot.
    pub fn extract<T: DeserializeOwned>(&self, section: &str) -> Result<T, ConfigError> {
        let mut figment = Figment::new();
        for key in (self.catalog.keys.iter()).filter(|key| key.name.starts_with(section)) {
            let with_place = |Placed { value, place }| match key.schema.get(PLACED) {
                Some(_) => json!({ "value": value, "place": place }),
                None => value,
            };
            let mut values = self.in_force(key)?.into_iter().map(with_place);
            let value = match key.adds_up {
                true => Some(values.collect()),
                false => values.next(),
            };
            if let Some(value) = value {
                figment = figment.merge(Serialized::default(&key.name[section.len()..], value));
            }
        }
        figment.extract().map_err(|error| {
            let mut keys = (1..=error.path.len()).map(|parts| error.path[..parts].join("."));
            match keys.find_map(|key| self.find(&format!("{section}{key}"))) {
                Some(given) => given.place.invalid(&error.kind),
                None => ConfigError(text::printable(&error.to_string())),
            }
        })
    }

    fn set_variable(&mut self, name: &str, value: &str) -> Result<(), ConfigError> {
        let spelt_right = name.trim().to_uppercase().replace('-', "_");
        let Some(rest) = spelt_right.strip_prefix(VARIABLE_PREFIX) else {
            return Ok(());
        };
        let origin = format!("the variable {}", text::printable(name));
        let key = catalog::normalise(&rest.replace("__", "."));
        let is_well_formed = name.starts_with(VARIABLE_PREFIX) && !name.contains('.');
        if is_well_formed && self.catalog.find(&key).is_some() {
            // Always as text, so that `007` or `1e5` stays what it is.
            self.set(Place::new(&key, Some(&origin)).holding(value.into()))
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

    fn set(&mut self, given: Placed<Value>) -> Result<(), ConfigError> {
        let name = given.place.key();
        let Some(key) = self.catalog.find(name) else {
            return Err(self.catalog.unknown(name, given.place.origin()));
        };
        let below = self.find(name).filter(|below| !below.place.is_default());
        slips::check_blank(key, &given, below)?;
        if slips::is_blank(&given) {
            return Ok(());
        }
        if let Some(below) = below.filter(|_| key.is_list() && !key.adds_up) {
            self.warnings
                .extend(slips::check_replacement(key, &given, below)?);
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
    let is_port_number = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    let scheme = value.split("://").next();
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.split("_PORT_").skip(1).any(is_port_number)
        || name.ends_with("_PORT") && matches!(scheme, Some("tcp" | "udp" | "sctp"))
}
