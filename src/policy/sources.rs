//! Puts the policy together from the settings, the folders and the stop file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::folders::Folder;
use super::layer::Loaded;
use super::live::Policy;
use super::stop;
use crate::base::files::{self, Watch};
use crate::config::{ConfigError, PolicySettings};

/// For a volume that hangs. It is also the pause before a failed read is tried again.
pub const READ_LIMIT: Duration = Duration::from_secs(2);

/// Reads the settings' `policy` again. It blocks.
pub type Reread = Arc<dyn Fn() -> Result<(PolicySettings, Vec<String>), ConfigError> + Send + Sync>;

/// Where each part of the policy came from, and what it last said.
pub struct Sources {
    own: Vec<Arc<Loaded>>,
    /// Why the settings could not be read again.
    pub(super) settings_error: Option<String>,
    settings_warnings: Vec<String>,
    folders: Vec<Folder>,
    stop_file: Option<PathBuf>,
    stop: Result<Option<String>, String>,
}

impl Sources {
    /// Anything that is broken is an error. It blocks.
    pub fn load(settings: &PolicySettings) -> Result<Self, ConfigError> {
        Self::reload(settings, Vec::new(), &[])
    }

    /// Folders that are `known` are taken as they are, with their last good rules.
    fn reload(
        settings: &PolicySettings,
        warnings: Vec<String>,
        known: &[Folder],
    ) -> Result<Self, ConfigError> {
        let mut own = Vec::new();
        for (name, layer) in [
            ("policy", &settings.main),
            ("policy.narrow", &settings.narrow),
        ] {
            own.push(Arc::new(Loaded::load(name, layer)?));
        }
        own.retain(|layer| !layer.rules.is_empty());
        let mut folders = Vec::<Folder>::new();
        let paths = || settings.dir.iter().flat_map(|paths| paths.iter());
        for path in paths() {
            let is_at_path = |folder: &&Folder| folder.path == *path;
            if folders.iter().any(|folder| is_at_path(&folder)) {
                continue;
            }
            let old = known.iter().find(is_at_path);
            let mut folder = old.cloned().unwrap_or_else(|| Folder::unread(path));
            folder.inner = paths().flat_map(|path| path.canonicalize()).collect();
            if old.is_none() {
                folder = folder.read();
                if let Some(error) = folder.errors().next() {
                    return Err(ConfigError(error.clone()));
                }
            }
            folders.push(folder);
        }
        let stop_file = settings.stop_file.as_ref();
        if let Some(path) = stop_file.filter(|path| folders.iter().any(|own| own.lists(path))) {
            return Err(path.place.invalid(
                "it is in a folder of policy.dir, where it would be a broken layer. Move it, or \
                 start its name with a dot",
            ));
        }
        if let Some(path) = stop_file.filter(|path| !path.with_file_name(".").is_dir()) {
            return Err(path.place.invalid(
                "its folder does not exist, so nobody could stop the proxy. Check the path, or \
                 make the folder",
            ));
        }
        let stop = stop_file.map_or(Ok(None), |path| stop::read(path));
        Ok(Self {
            own,
            settings_error: None,
            settings_warnings: warnings,
            folders,
            stop_file: stop_file.map(|path| path.value.clone()),
            stop: stop.map_err(|error| stop::unreadable(&error)),
        })
    }

    fn layers(&self) -> impl Iterator<Item = &Arc<Loaded>> {
        let files = self.folders.iter().flat_map(|folder| &folder.files);
        self.own.iter().chain(files.map(|file| &file.layer))
    }

    pub fn policy(&self) -> Policy {
        let broken = self.folders.iter().flat_map(Folder::errors);
        Policy {
            loaded: self.layers().cloned().collect(),
            stopped: self.stop.clone().unwrap_or_else(Some),
            broken: self.settings_error.iter().chain(broken).cloned().collect(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let of_layers = self.layers().flat_map(|layer| &layer.warnings);
        let all = self.settings_warnings.iter().chain(of_layers);
        all.cloned().collect()
    }

    /// A layer that has lost its allow list in `new`, as one does whose last rule is commented out.
    fn thrown_open(&self, new: &Self) -> Option<&str> {
        let lists = |sources: &Self, name: &str| {
            let mut own = sources.own.iter();
            own.any(|layer| layer.name == name && layer.rules.has_allow_list())
        };
        let mut names = self.own.iter().map(|layer| &*layer.name);
        names.find(|name| lists(self, name) && !lists(new, name))
    }

    /// Whether reading again might mend something, even with no change to be seen.
    pub(super) fn may_mend(&self) -> bool {
        self.stop.is_err() || self.folders.iter().any(Folder::had_read_error)
    }

    pub(super) fn watches(&self) -> Vec<Watch> {
        let folders = self.folders.iter().map(|folder| &folder.path);
        folders.chain(&self.stop_file).map(Watch::new).collect()
    }

    pub(super) async fn reread_stop_file(&mut self) {
        if let Some(path) = &self.stop_file {
            let read = files::run(path, deadline(), stop::read);
            self.stop = read.await.map_err(|error| stop::unreadable(&error));
        }
    }

    pub(super) async fn reread_folders(&mut self) {
        let reread = self.folders.iter().map(async |folder| {
            let old = folder.clone();
            let read = files::run(&folder.path, deadline(), |_| Ok(old.read_settled())).await;
            read.unwrap_or_else(|error| folder.clone().failed(&error))
        });
        self.folders = join_all(reread).await;
    }

    /// All of the new settings apply, or none.
    pub(super) async fn reread_settings(&mut self, reread: &Reread) {
        let (reread, known) = (reread.clone(), self.folders.clone());
        let load = move |_: &_| {
            Ok(reread().and_then(|(settings, warnings)| Self::reload(&settings, warnings, &known)))
        };
        match files::run(Path::new("the config file"), deadline(), load).await {
            Ok(Ok(reloaded)) => match self.thrown_open(&reloaded) {
                Some(name) => {
                    self.settings_error = Some(format!(
                        "{name}.allow is gone from the config file, which would allow everything. If that is meant, \
                         write {name}.allow = [\"* *\"]."
                    ));
                }
                None => *self = reloaded,
            },
            Ok(Err(error)) => self.settings_error = Some(error.0),
            Err(error) => {
                self.settings_error = Some(format!("Cannot read the config file: {error}."))
            }
        }
    }
}

fn deadline() -> Instant {
    Instant::now() + READ_LIMIT
}
