//! The settings in force, as a person may see them and pass them on: with no secret.

use figment::value::Value;
use serde_json::json;

use super::catalog::Key;
use super::declare::Section;
use super::forms::{self, Shape};
use super::inputs::Inputs;
use super::layers::Layers;
use super::place::ConfigError;
use super::source::{self, SourceKind};
use super::{Settings, UsersMode, catalog};
use crate::base::{secret, text};

const HIDDEN: &str = "(hidden)";

pub struct Listing {
    pub settings: Vec<InForce>,
    /// Whether nothing at all is said of the workload's JWT.
    pub lacks_source: bool,
}

pub struct InForce {
    pub key: String,
    pub value: serde_json::Value,
    /// As in "the flag --listen".
    pub origin: String,
}

pub fn list<S>(inputs: &Inputs, kinds: &[SourceKind<S>]) -> Result<Listing, ConfigError> {
    let layers = Layers::stack(inputs, catalog(kinds))?;
    let settings: Settings = Section::root(&layers).read()?;
    let kind = source::chosen(&layers, &settings, kinds).ok();
    let has_workload = settings.users.mode != UsersMode::Required;
    let keys = layers.catalog.keys().iter();
    let keys = keys.filter(|key| has_workload || !key.name.starts_with("source."));
    let mut in_force = Vec::new();
    for key in keys {
        let is_of_use =
            key.kinds.is_empty() || kind.is_some_and(|kind| key.kinds.contains(&kind.name));
        let given: Vec<_> = match key.adds_up {
            true => layers.find_all(&key.name).collect(),
            false => layers.find_all(&key.name).last().into_iter().collect(),
        };
        if let Some(kind) = kind.filter(|_| given.is_empty() && key.name == "source.kind") {
            in_force.push(InForce {
                key: key.name.clone(),
                value: kind.name.into(),
                origin: "implied by the source's other settings".to_owned(),
            });
        } else if is_of_use && let [.., last] = given[..] {
            let items = (given.iter()).flat_map(|found| forms::items(found).unwrap_or_default());
            let origins: Vec<_> = given.iter().map(|found| found.place.origin()).collect();
            in_force.push(InForce {
                key: key.name.clone(),
                value: match key.adds_up {
                    true => items.map(|item| json!(secret::mask(&item))).collect(),
                    false => shown(key, last),
                },
                origin: origins.join(", and "),
            });
        }
    }
    let names_source = ["source.kind", "source.path", "source.url"].map(|key| layers.find(key));
    Ok(Listing {
        settings: in_force,
        lacks_source: names_source.iter().all(Option::is_none),
    })
}

pub(super) fn shown(key: &Key, value: &Value) -> serde_json::Value {
    let masked = |text: &str| json!(secret::mask(text));
    if key.is_list {
        let items = forms::items(value).unwrap_or_default();
        return items.iter().map(|item| masked(item)).collect();
    }
    let scalar = forms::scalar(value).unwrap_or_default();
    let scalar = text::unquote(&scalar);
    match key.shape {
        Shape::Text | Shape::TextOrOff => masked(scalar),
        Shape::Switch => json!(forms::SWITCH.parse(value).ok()),
        Shape::Count => json!(forms::COUNT.parse(value).ok()),
        Shape::Url => match (forms::url(scalar), scalar.split_once(['?', '#'])) {
            (Ok(_), None) => masked(scalar),
            (Ok(_), Some((address, _))) => masked(&format!("{address}?{HIDDEN}")),
            (Err(_), _) => HIDDEN.into(),
        },
        Shape::SecretMap => {
            let names = forms::map(value).unwrap_or_default().into_keys();
            names
                .map(|name| (secret::mask(&name).into_owned(), HIDDEN))
                .collect()
        }
        Shape::Secret => HIDDEN.into(),
    }
}
