//! The settings in force, as a person may see them and pass them on: with no secret.

use serde_json::Value;

use super::catalog::{Catalog, Key};
use super::forms;
use super::inputs::Inputs;
use super::layers::Layers;
use super::place::ConfigError;
use super::settings::{Settings, UsersMode};
use crate::base::secret::mask;
use crate::base::text::escape_controls;

const HIDDEN: &str = "(hidden)";

/// Each as a line of TOML, with where it was set.
pub fn list(inputs: &Inputs) -> Result<Vec<(String, String)>, ConfigError> {
    let layers = Layers::stack(inputs, Catalog::of::<Settings>(""))?;
    let Settings { users, source, .. } = layers.extract("")?;
    let kind = source.chosen().ok();
    let is_used = |key: &&Key| match (key.name.strip_prefix("source."), kind) {
        (None, _) => true,
        _ if users.mode == UsersMode::Required => false,
        (Some(name), Some(kind)) => kind.reads(name),
        (Some(name), None) => name == "audience",
    };
    let mut lines = Vec::new();
    for key in layers.catalog.keys.iter().filter(is_used) {
        let given = layers.in_force(key)?;
        let origins: Vec<_> = given.iter().map(|found| found.place.origin()).collect();
        let items = given.iter().filter_map(|found| found.as_array()).flatten();
        let (value, origin) = match (given.last(), kind) {
            (Some(_), _) if key.is_list() => (items.cloned().collect(), origins.join(", and ")),
            (Some(last), _) => (last.value.clone(), origins.concat()),
            (None, Some(kind)) if key.name == "source.kind" => (
                kind.to_string().into(),
                "implied by the source's other settings".to_owned(),
            ),
            (None, _) => continue,
        };
        lines.push((format!("{} = {}", key.name, shown(key, &value)), origin));
    }
    Ok(lines)
}

fn shown(key: &Key, value: &Value) -> String {
    match value {
        _ if key.schema["writeOnly"] == true => literal(HIDDEN),
        Value::Array(items) => {
            let items = items.iter().map(|item| shown(key, item));
            format!("[{}]", Vec::from_iter(items).join(", "))
        }
        Value::Object(fields) => {
            let fields = (fields.keys()).map(|name| format!("{} = \"{HIDDEN}\"", literal(name)));
            format!("{{ {} }}", Vec::from_iter(fields).join(", "))
        }
        Value::String(text) if key.schema["format"] == "uri" => {
            match (forms::url(text), text.split_once(['?', '#'])) {
                (Ok(_), None) => literal(text),
                (Ok(_), Some((address, _))) => literal(&format!("{address}?{HIDDEN}")),
                (Err(_), _) => literal(HIDDEN),
            }
        }
        Value::String(text) => literal(text),
        other => other.to_string(),
    }
}

/// On one line, with no credential, and with nothing that a terminal would act on.
fn literal(text: &str) -> String {
    escape_controls(&Value::from(mask(text)).to_string())
}
