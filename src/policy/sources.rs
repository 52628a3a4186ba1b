//! Puts the policy together from the settings and the folders. The start and each reload go one way.

use std::path::PathBuf;
use std::sync::Arc;

use super::folders::Folders;
use super::layer::{Loaded, MAX_RULE_BYTES};
use super::live::Policy;
use super::stop;
use crate::config::{self, ConfigError, Inputs, PolicySettings};

/// Where each part of the policy came from, and what it last said.
#[derive(Clone, Default)]
pub struct Sources {
    own: Vec<Arc<Loaded>>,
    /// Why the settings could not be read again.
    pub(super) settings_error: Option<String>,
    pub(super) folders: Folders,
    pub(super) stop_file: Option<PathBuf>,
    pub(super) stopped: Option<String>,
}

impl Sources {
    /// Anything that is broken is an error. It blocks.
    pub fn load(settings: &PolicySettings) -> Result<Self, ConfigError> {
        let mut sources = Self::default().with(settings)?;
        let stop = sources.stop_file.as_deref().map(stop::read);
        sources.stopped = stop.and_then(stop::reason);
        Ok(sources)
    }

    /// Reads the folders again, and with `inputs` the settings: all of those apply, or none. It blocks.
    pub(super) fn refreshed(mut self, inputs: Option<Inputs>) -> Self {
        match inputs.map(|inputs| self.with(&config::load_table("policy", &inputs)?)) {
            Some(Ok(new)) => return new,
            Some(Err(error)) => self.settings_error = Some(error.0),
            None => {}
        }
        self.folders.read(room_beside(&self.own));
        self
    }

    fn with(&self, settings: &PolicySettings) -> Result<Self, ConfigError> {
        let mut own = Vec::new();
        for (name, given) in [
            ("policy", &settings.main),
            ("policy.narrow", &settings.narrow),
        ] {
            let had_list = |old: &Arc<Loaded>| old.name == name && old.rules.has_allow_list();
            if given.allow.is_none() && self.own.iter().any(had_list) {
                return Err(ConfigError(format!(
                    "{name}.allow is gone from the config file, which would allow everything. If \
                     that is meant, write {name}.allow = [\"* *\"]."
                )));
            }
            own.push(Arc::new(Loaded::load(name, given, room_beside(&own))?));
        }
        own.retain(|layer| !layer.rules.is_empty());

        let mut folders = self.folders.clone();
        folders.paths = settings.dir.iter().flat_map(|dir| dir.to_vec()).collect();
        folders.read(room_beside(&own));
        // Only a folder that was followed before has last good rules.
        let is_known = |path: &PathBuf| self.folders.paths.iter().any(|old| path.starts_with(old));
        if let Some((_, error)) = folders.errors.iter().find(|(path, _)| !is_known(path)) {
            return Err(ConfigError(error.clone()));
        }
        let stop_file = settings.stop_file.as_ref();
        if let Some(path) = stop_file.filter(|path| !path.with_file_name(".").is_dir()) {
            return Err(path.place.invalid(
                "its folder does not exist, so nobody could stop the proxy. Check the path, or \
                 make the folder",
            ));
        }
        Ok(Self {
            own,
            folders,
            stop_file: stop_file.map(|path| path.value.clone()),
            ..Self::default()
        })
    }

    fn layers(&self) -> impl Iterator<Item = &Arc<Loaded>> {
        self.own.iter().chain(self.folders.layers())
    }

    pub fn policy(&self) -> Policy {
        let broken = self.folders.errors.values();
        Policy {
            loaded: self.layers().cloned().collect(),
            stopped: self.stopped.clone(),
            broken: self.settings_error.iter().chain(broken).cloned().collect(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let warnings = self.layers().flat_map(|layer| &layer.warnings);
        warnings.cloned().collect()
    }
}

fn room_beside(layers: &[Arc<Loaded>]) -> usize {
    MAX_RULE_BYTES.saturating_sub(layers.iter().map(|layer| layer.bytes).sum())
}
