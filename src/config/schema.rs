//! JSON Schemas for editors. They know each value's usual spellings, and the proxy takes more.

use serde_json::{Value, json};

use super::catalog::{Catalog, Key};
use super::declare::Declared;
use super::forms::{Blank, Shape};
use super::policy::LayerSettings;

pub fn of_config(catalog: &Catalog) -> Value {
    document("swirls-proxy settings", catalog)
}

pub fn of_policy_file() -> Value {
    let mut catalog = Catalog::default();
    for section in ["", "policy."] {
        LayerSettings::declare(section, &mut catalog);
    }
    let mut schema = document("A swirls-proxy policy file", &catalog);
    schema["minProperties"] = 1.into();
    schema
}

fn document(title: &str, catalog: &Catalog) -> Value {
    let table = || json!({ "type": "object", "additionalProperties": false });
    let mut root = table();
    root["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    root["title"] = title.into();
    for key in catalog.keys() {
        let slot = key.name.split('.').fold(&mut root, |parent, name| {
            if parent.is_null() {
                *parent = table();
            }
            &mut parent["properties"][name]
        });
        *slot = property(key);
    }
    root
}

fn property(key: &Key) -> Value {
    let mut property = match key.shape {
        // YAML 1.1 reads `off` as false.
        _ if key.choices.contains(&"off") => {
            let words = key.choices.iter().map(|&word| Value::from(word));
            json!({ "enum": words.chain([false.into()]).collect::<Value>() })
        }
        _ if !key.choices.is_empty() => json!({ "enum": key.choices }),
        Shape::Text => json!({ "type": ["string", "number"] }),
        Shape::TextOrOff => json!({ "type": ["string", "number", "boolean"] }),
        Shape::Url => json!({ "type": "string", "pattern": "^https?://" }),
        Shape::Switch => json!({ "type": "boolean" }),
        Shape::Count => {
            json!({ "type": "integer", "minimum": 1, "maximum": super::forms::MAX_COUNT })
        }
        Shape::SecretMap => json!({ "type": ["object", "string"] }),
        Shape::Secret => json!({}),
    };
    if key.is_list {
        property = json!({ "type": ["array", "string"], "items": { "type": "string" } });
        if key.blank == Blank::RefusedLikeNoItems {
            property["minItems"] = 1.into();
        }
    }
    property["description"] = key.help.as_str().into();
    if !key.default.is_empty() {
        property["default"] = super::listing::shown(key, &key.default.into());
    }
    property
}
