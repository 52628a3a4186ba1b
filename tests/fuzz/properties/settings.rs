//! The input's first line is `toml`, `yaml` or `env`, and the rest is such a file.
//!
//! Settings are only loaded, so nothing that they name is opened or called.

use std::path::Path;

use super::leaks::{assert_fit_to_print, assert_no_credential, with_credentials};
use crate::config::{self, ConfigError, Inputs, LayerSettings, TraceExport};
use crate::identity::source;
use crate::policy::Loaded;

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
    if let Err(error) = load(&inputs) {
        assert_fit_to_print(&error.0);
    }
    let as_policy = LayerSettings::parse(Path::new(name), content);
    if let Err(error) = as_policy.and_then(|layer| load_rules(&layer)) {
        assert_fit_to_print(&error.0);
    }
}

fn load(inputs: &Inputs) -> Result<(), ConfigError> {
    let mut config = config::load(inputs)?;
    TraceExport::read(inputs, &mut config.warnings);
    if let Err(error) = source::open(&config.settings, inputs) {
        assert_fit_to_print(&error.0);
    }
    (config.warnings.iter()).for_each(|warning| assert_fit_to_print(warning));
    for (line, _) in config::list(inputs).unwrap() {
        assert_no_credential(&line);
    }
    load_rules(&config.settings.policy.main)
}

fn load_rules(settings: &LayerSettings) -> Result<(), ConfigError> {
    let warnings = Loaded::load("policy", settings, usize::MAX)?.warnings;
    (warnings.iter()).for_each(|warning| assert_fit_to_print(warning));
    Ok(())
}
