//! Stacks defaults, file, environment and flags, and remembers where each value was set.

use std::path::PathBuf;
use std::sync::Arc;

use figment::value::Value;

use super::catalog::{self, Catalog, VARIABLE_PREFIX};
use super::file::Document;
use super::forms;
use super::inputs::Inputs;
use super::place::{ConfigError, Place, Placed};
use crate::base::text::{self, quote};

const CONFIG_VARIABLE: &str = "SWIRLS_PROXY_CONFIG";

pub struct Layers {
    pub catalog: Catalog,
    /// Every value that was given, the lowest layer's first.
    values: Vec<Placed<Value>>,
    document: Option<Arc<Document>>,
    /// Whether there is a file, and it sets nothing.
    pub has_empty_file: bool,
    warnings: Vec<String>,
    /// Where a key that restricts was given an empty value.
    emptied: Vec<Place>,
}

impl Layers {
    pub fn stack(inputs: &Inputs, catalog: Catalog) -> Result<Self, ConfigError> {
        let mut layers = Self::of_defaults(catalog);
        if let Some(path) = layers.choose_file(inputs) {
            let document = Document::read(&path)?;
            let entries = document.entries(&layers.catalog)?;
            layers.add_file(document, entries);
            if layers.has_empty_file {
                let name = quote(&path.to_string_lossy());
                layers.warnings.push(format!(
                    "The config file {name} sets nothing. Check that it is the right one."
                ));
            }
        } else if inputs.variables.contains_key(CONFIG_VARIABLE) {
            layers.warnings.push(format!(
                "{CONFIG_VARIABLE} is empty, so no config file is read. Name one, or unset it."
            ));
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
            layers.set(&origin, &key, flag.value.as_str().into());
        }
        Ok(layers)
    }

    pub fn of_file(catalog: Catalog, document: Document, entries: Vec<(String, Value)>) -> Self {
        let mut layers = Self::of_defaults(catalog);
        layers.add_file(document, entries);
        layers
    }

    fn add_file(&mut self, document: Document, entries: Vec<(String, Value)>) {
        let origin = document.origin.clone();
        (self.document, self.has_empty_file) = (Some(document.into()), entries.is_empty());
        for (key, value) in entries {
            self.set(&origin, &key, value);
        }
    }

    fn of_defaults(catalog: Catalog) -> Self {
        let defaults = catalog.keys().iter().filter(|key| !key.default.is_empty());
        let values = defaults.map(|key| Place::of_default(&key.name).holding(key.default.into()));
        Self {
            values: values.collect(),
            catalog,
            document: None,
            has_empty_file: false,
            warnings: Vec::new(),
            emptied: Vec::new(),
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

    /// Where a key that restricts was given an empty value, with nothing to show through.
    pub fn emptied(&self) -> impl Iterator<Item = &Place> {
        self.emptied.iter().filter(|place| {
            let found = self.find(place.key());
            found.is_none_or(|found| found.place.is_default() || has_no_items(&found))
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let in_vain = self.emptied().map(|place| {
            let fix = match place.key().ends_with("allow") {
                true => "Give it a rule or remove it. To deny every call, deny `* *`",
                false => "Give it a value or remove it",
            };
            format!("{place}: it is empty, so it restricts nothing. {fix}.")
        });
        self.warnings.iter().cloned().chain(in_vain).collect()
    }

    /// The last one that is named. Any other may hold rules, so it is not dropped in silence.
    fn choose_file(&mut self, inputs: &Inputs) -> Option<PathBuf> {
        let mut named = Vec::from_iter(inputs.variable(&[CONFIG_VARIABLE]).map(PathBuf::from));
        named.extend(inputs.config_files.iter().cloned());
        let chosen = named.pop()?;
        for unread in named.iter().filter(|other| **other != chosen) {
            let [unread, chosen] = [unread, &chosen].map(|path| quote(&path.to_string_lossy()));
            self.warnings.push(format!(
                "The config file {unread} is not read, since {chosen} is named after it. \
                 Put the settings in one file."
            ));
        }
        Some(chosen)
    }

    fn set_variable(&mut self, name: &str, value: &str) -> Result<(), ConfigError> {
        let origin = || format!("the variable {}", text::printable(name));
        let Some(rest) = name.strip_prefix(VARIABLE_PREFIX) else {
            if name.to_uppercase().starts_with(VARIABLE_PREFIX) {
                let origin = origin();
                self.warnings.push(format!(
                    "Settings start with {VARIABLE_PREFIX} in capitals, so {origin} is ignored."
                ));
            }
            return Ok(());
        };
        let key = catalog::normalise(&rest.replace("__", "."));
        if self.catalog.find(&key).is_some() {
            // Always as text, so that `007` or `1e5` stays what it is.
            self.set(&origin(), &key, value.into());
        } else if name != CONFIG_VARIABLE && !is_service_link(name, value) {
            let error = self.catalog.unknown(&key, &origin());
            // Such a name never stopped a start, whatever its value.
            if rest.contains("__") && !is_named_like_a_service_link(name) {
                return Err(error);
            }
            self.warnings.push(format!("{error} It is ignored."));
        }
        Ok(())
    }

    /// An empty value counts as unset, which is what a template with nothing to say gives.
    fn set(&mut self, origin: &str, name: &str, value: Value) {
        let Some(key) = self.catalog.find(name) else {
            return;
        };
        let is_blank = matches!(value, Value::Empty(..))
            || value
                .as_str()
                .is_some_and(|text| text::unquote(text).is_empty());
        // `deny = []` says what it means, but a blank one is what an unset variable gives.
        // The injector leaves `policy.narrow.deny` blank in every pod that has no annotation.
        let is_rules = matches!(name, "policy.deny" | "policy.limits");
        if (is_blank && is_rules)
            || key.restricts && (is_blank || (key.is_list && has_no_items(&value)))
        {
            self.emptied.push(self.place(name, origin));
        }
        if is_blank {
            return;
        }
        if key.is_list && !key.adds_up {
            self.warnings
                .extend(self.dropped_items(origin, name, &value));
        }
        self.values.push(self.place(name, origin).holding(value));
    }

    /// A list replaces the one below it, where people expect the two to add up.
    fn dropped_items(&self, origin: &str, key: &str, list: &Value) -> Option<String> {
        let below = self.find(key).filter(|below| !below.place.is_default())?;
        let kept = forms::items(list).ok()?;
        let mut dropped = forms::items(&below).ok()?;
        dropped.retain(|item| !kept.contains(item));
        let dropped: Vec<_> = dropped.iter().map(|item| quote(item)).collect();
        (!dropped.is_empty()).then(|| {
            format!(
                "{}: {origin} replaces this list, and so drops {}. Give all its items in one \
                 place, with commas between them.",
                below.place,
                dropped.join(", ")
            )
        })
    }
}

fn has_no_items(list: &Value) -> bool {
    forms::items(list).is_ok_and(|items| items.is_empty())
}

/// Kubernetes gives every pod these variables for each Service whose name starts as ours does.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_protocol = |word: &str| matches!(word, "TCP" | "UDP" | "SCTP");
    let words: Vec<&str> = name.split('_').collect();
    words.windows(2).any(|pair| pair == ["SERVICE", "PORT"])
        || words.ends_with(&["SERVICE", "HOST"])
        || (words.windows(3)).any(|three| three[0] == "PORT" && is_protocol(three[2]))
        || (words.ends_with(&["PORT"]) && value.contains("://"))
}

fn is_named_like_a_service_link(name: &str) -> bool {
    let has_port_number = name
        .split("_PORT_")
        .skip(1)
        .any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    name.contains("_SERVICE_") || name.ends_with("_PORT") || has_port_number
}
