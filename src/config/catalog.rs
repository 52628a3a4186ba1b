//! The keys in a derived schema. Defaults, variables, `--help` and `config` all go by this list.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::place::{ConfigError, PLACED};
use crate::base::text;

pub const VARIABLE_PREFIX: &str = "SWIRLS_PROXY_";

pub struct Key {
    pub name: String,
    /// Empty where the setting is unset by default.
    pub default: String,
    pub help: String,
    /// Of the value that one place gives.
    pub(super) schema: Value,
    /// Whether each place that sets it adds to the others, where it would replace them.
    pub(super) adds_up: bool,
}

impl Key {
    fn new(name: String, field: &Value) -> Self {
        let adds_up = field["items"][PLACED] == true;
        Self {
            name,
            default: as_text(&field["default"]),
            help: as_text(&field["description"]),
            schema: if adds_up { &field["items"] } else { field }.clone(),
            adds_up,
        }
    }

    /// As JSON Schema names it. An optional field has `null` behind its own type.
    pub(super) fn type_name(&self) -> &str {
        let types = &self.schema["type"];
        types.as_str().or(types[0].as_str()).unwrap_or_default()
    }

    pub(super) fn is_list(&self) -> bool {
        self.type_name() == "array"
    }

    /// The only words that it takes, if it is limited to some.
    pub(super) fn choices(&self) -> Vec<&str> {
        let words = self.schema["enum"].as_array().into_iter().flatten();
        words.filter_map(Value::as_str).collect()
    }
}

fn as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(as_text)).join(", "),
        other => other.to_string(),
    }
}

#[derive(Default)]
pub struct Catalog {
    pub keys: Vec<Key>,
}

impl Catalog {
    /// The fields of `T`, under `section`, which is empty or ends in a dot.
    pub fn of<T: JsonSchema>(section: &str) -> Self {
        let settings = SchemaSettings::draft07().with(|all| all.inline_subschemas = true);
        let schema = settings.into_generator().into_root_schema_for::<T>();
        let mut catalog = Self::default();
        catalog.add_table(section, schema.as_value());
        catalog
    }

    fn add_table(&mut self, section: &str, table: &Value) {
        let fields = table["properties"].as_object().into_iter().flatten();
        let (tables, keys): (Vec<_>, Vec<_>) =
            fields.partition(|(_, field)| field["properties"].is_object());
        for (name, field) in keys {
            self.keys.push(Key::new(format!("{section}{name}"), field));
        }
        for (name, table) in tables {
            self.add_table(&format!("{section}{name}."), table);
        }
    }

    pub fn find(&self, name: &str) -> Option<&Key> {
        self.keys.iter().find(|key| key.name == name)
    }

    /// Whether `name` is a table of settings, such as `source`.
    pub(super) fn is_section(&self, name: &str) -> bool {
        let start = format!("{name}.");
        self.keys.iter().any(|key| key.name.starts_with(&start))
    }

    pub(super) fn unknown(&self, name: &str, origin: &str) -> ConfigError {
        let nearest = self.nearest(name);
        let variable = match origin.starts_with("the variable") {
            true => format!(" ({})", variable(nearest)),
            false => String::new(),
        };
        // Lower case hides a pasted JWT from `quote`, but no key is this long.
        let name = text::quote(&name.chars().take(40).collect::<String>());
        ConfigError(format!(
            "{name}, in {origin}, is not a setting. Did you mean {nearest}{variable}?"
        ))
    }

    pub fn missing(&self, name: &str) -> ConfigError {
        let (help, variable) = (self.find(name).map_or("", |key| &key.help), variable(name));
        ConfigError(format!(
            "{name} is needed but not set ({help}). Set it in the config file or as {variable}."
        ))
    }

    /// The known key that `name` was most likely meant to be.
    fn nearest(&self, name: &str) -> &str {
        let mut name: String = name.chars().take(100).collect();
        if let Some(section) = name.strip_suffix("port") {
            name = format!("{}listen", section.replace('_', "."));
        }
        // A key that lacks only its section is a near miss too.
        let distance = |key: &&str| match key.ends_with(&format!(".{name}")) {
            true => 1,
            false => strsim::damerau_levenshtein(key, &name),
        };
        let names = self.keys.iter().map(|key| &*key.name);
        names.min_by_key(distance).unwrap_or_default()
    }
}

/// Letter case, stray spaces and `-` for `_` make no difference to a key.
pub fn normalise(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

pub fn variable(name: &str) -> String {
    VARIABLE_PREFIX.to_owned() + &name.replace('.', "__").to_uppercase()
}
