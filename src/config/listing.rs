//! The settings in force, as a person may see them and pass them on: with no secret.

use serde_json::Value;

use super::catalog::Key;
use super::forms;
use super::inputs::Inputs;
use super::layers::Layers;
use super::place::ConfigError;
use super::settings::{Settings, UsersMode};
use super::source::{self, SourceKind};
use crate::base::secret::mask;

const HIDDEN: &str = "(hidden)";

pub struct Listing {
    pub settings: Vec<InForce>,
    /// Whether nothing at all is said of the workload's JWT.
    pub lacks_source: bool,
}

pub struct InForce {
    pub key: String,
    pub value: Value,
    /// As in "the flag --listen".
    pub origin: String,
}

pub fn list<S>(inputs: &Inputs, kinds: &[SourceKind<S>]) -> Result<Listing, ConfigError> {
    let layers = Layers::stack(inputs, source::catalog(kinds))?;
    let settings: Settings = layers.extract("")?;
    let kind = source::chosen(&layers, &settings, kinds).ok();
    let has_workload = settings.users.mode != UsersMode::Required;
    let keys = layers.catalog.keys().iter();
    let keys = keys.filter(|key| has_workload || !key.name.starts_with("source."));
    let mut in_force = Vec::new();
    for key in keys.filter(|key| !key.is_unused_by(kind.map_or("", |kind| kind.name))) {
        let given = layers.in_force(key)?;
        let origins: Vec<_> = given.iter().map(|found| found.place.origin()).collect();
        let items = given.iter().filter_map(|found| found.as_array()).flatten();
        let (value, origin) = match (given.last(), kind) {
            (Some(_), _) if key.is_list() => (items.cloned().collect(), origins.join(", and ")),
            (Some(last), _) => (last.value.clone(), origins.concat()),
            (None, Some(kind)) if key.name == "source.kind" => (
                kind.name.into(),
                "implied by the source's other settings".to_owned(),
            ),
            (None, _) => continue,
        };
        in_force.push(InForce {
            key: key.name.clone(),
            value: shown(key, &value),
            origin,
        });
    }
    let names_source = ["source.kind", "source.path", "source.url"].map(|key| layers.find(key));
    Ok(Listing {
        settings: in_force,
        lacks_source: names_source.iter().all(Option::is_none),
    })
}

fn shown(key: &Key, value: &Value) -> Value {
    match value {
        _ if key.schema["writeOnly"] == true => HIDDEN.into(),
        Value::Array(items) => items.iter().map(|item| shown(key, item)).collect(),
        Value::Object(fields) => fields.keys().map(|name| (mask(name), HIDDEN)).collect(),
        Value::String(text) if key.schema["format"] == "uri" => {
            match (forms::url(text), text.split_once(['?', '#'])) {
                (Ok(_), None) => mask(text).into(),
                (Ok(_), Some((address, _))) => mask(&format!("{address}?{HIDDEN}")).into(),
                (Err(_), _) => HIDDEN.into(),
            }
        }
        Value::String(text) => mask(text).into(),
        other => other.clone(),
    }
}
