//! The input's first line is `toml`, `yaml` or `env`, and the rest is such a file.
//!
//! Settings are only loaded, so nothing that they name is opened or called.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::leaks::{assert_fit_to_print, assert_no_credential, with_credentials};
use crate::base::text::unquote;
use crate::config::{self, ConfigError, Inputs, LayerSettings, VARIABLE_PREFIX};
use crate::identity::source::KINDS;
use crate::policy::Loaded;

type Listed = BTreeMap<String, Value>;

pub fn check(input: &[u8]) {
    let input = with_credentials(input);
    let (format, text) = input.split_once('\n').unwrap_or_default();
    let mut inputs = Inputs::default();
    let (name, content) = match format {
        "toml" => ("a.toml", text),
        "yaml" => ("a.yaml", text),
        "env" => {
            let pairs = text.lines().filter_map(|line| line.split_once('='));
            (inputs.variables).extend(pairs.map(|(name, value)| (name.into(), value.into())));
            ("a.toml", "drain_delay = 0")
        }
        _ => return,
    };
    // Beside a flag's file, one that a variable names is refused unread.
    let folder = tempfile::tempdir().unwrap();
    inputs.config_files.push(folder.path().join(name));
    std::fs::write(&inputs.config_files[0], content).unwrap();
    match load(&inputs) {
        Ok(listed) => check_listing(&listed, inputs),
        Err(error) => assert_fit_to_print(&error.0),
    }
    let as_policy = LayerSettings::parse(Path::new(name), content);
    if let Err(error) = as_policy.and_then(|layer| load_rules(&layer)) {
        assert_fit_to_print(&error.0);
    }
}

fn load(inputs: &Inputs) -> Result<Listed, ConfigError> {
    let config = config::load(inputs, KINDS)?;
    (config.warnings.iter()).for_each(|warning| assert_fit_to_print(warning));
    load_rules(&config.settings.policy.main)?;
    let listed = config::list(inputs, KINDS).unwrap().settings.into_iter();
    Ok(listed.map(|setting| (setting.key, setting.value)).collect())
}

fn load_rules(settings: &LayerSettings) -> Result<(), ConfigError> {
    let warnings = Loaded::load("policy", settings)?.warnings;
    (warnings.iter()).for_each(|warning| assert_fit_to_print(warning));
    Ok(())
}

/// What `swirls-proxy config` shows means the same when it is given as variables.
fn check_listing(listed: &Listed, mut inputs: Inputs) {
    let shown = serde_json::to_string(listed).unwrap();
    assert_no_credential(&shown);
    if shown.contains("(hidden)") || shown.contains("[redacted]") || listed.values().any(is_quoted)
    {
        return;
    }
    inputs.config_files.clear();
    (inputs.variables).retain(|name, _| !name.starts_with(VARIABLE_PREFIX));
    for (key, value) in listed {
        let name = format!("{VARIABLE_PREFIX}{}", key.replace('.', "__").to_uppercase());
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        inputs.variables.insert(name, text);
    }
    assert_eq!(&load(&inputs).unwrap(), listed);
}

/// Each load drops one pair of quotes.
fn is_quoted(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(is_quoted),
        _ => value.as_str().is_some_and(|text| unquote(text) != text),
    }
}
