//! JSON Schemas for editors. They know each value's usual spellings, and the proxy takes more.

use serde_json::{Value, json};

use super::catalog::{Catalog, Key};
use super::policy::LayerSettings;
use super::spelling::MAX_COUNT;

pub fn of_config(catalog: &Catalog) -> Value {
    document("swirls-proxy settings", catalog)
}

pub fn of_policy_file() -> Value {
    let mut catalog = Catalog::of::<LayerSettings>("");
    (catalog.keys).extend(Catalog::of::<LayerSettings>("policy.").keys);
    let mut schema = document("A swirls-proxy policy file", &catalog);
    schema["minProperties"] = 1.into();
    schema
}

fn document(title: &str, catalog: &Catalog) -> Value {
    let table = || json!({ "type": "object", "additionalProperties": false });
    let mut root = table();
    root["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    root["title"] = title.into();
    for key in &catalog.keys {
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

/// The derived schema has the type that serde reads, and a file may spell that in more ways.
fn property(key: &Key) -> Value {
    let mut words = Vec::from_iter(key.choices().into_iter().map(Value::from));
    // YAML 1.1 reads `off` as false.
    words.extend(key.choices().contains(&"off").then_some(false.into()));
    let mut property = match key.type_name() {
        _ if !words.is_empty() => json!({ "enum": words }),
        _ if key.schema["format"] == "uri" => json!({ "type": "string", "pattern": "^https?://" }),
        "string" => json!({ "type": ["string", "number", "boolean"] }),
        "boolean" => json!({ "type": "boolean" }),
        "integer" => json!({ "type": "integer", "minimum": 1, "maximum": MAX_COUNT }),
        "array" => json!({ "type": ["array", "string"], "items": { "type": "string" } }),
        "object" => json!({ "type": ["object", "string"] }),
        _ => json!({}),
    };
    property["description"] = key.help.as_str().into();
    for keyword in ["default", "minItems"] {
        if !key.schema[keyword].is_null() {
            property[keyword] = key.schema[keyword].clone();
        }
    }
    property
}
