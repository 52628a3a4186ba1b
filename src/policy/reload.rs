//! Puts the policy together from the settings, the folders and the stop file, and follows them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, select_all};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::folders::Folder;
use super::live::LivePolicy;
use super::load::Layer;
use super::{Policy, stop};
use crate::audit::{Event, LayerInForce, Time};
use crate::base::clock;
use crate::base::files::{self, Watch};
use crate::config::{ConfigError, PolicySettings};
use crate::telemetry::Recorders;

/// For a volume that hangs. It is also the pause before a failed read is tried again.
const READ_LIMIT: Duration = Duration::from_secs(2);

/// Reads the settings' `policy` again. It blocks.
pub type Reread = Arc<dyn Fn() -> Result<(PolicySettings, Vec<String>), ConfigError> + Send + Sync>;

/// Where each part of the policy came from, and what it last said.
pub struct Sources {
    own: Vec<Arc<Layer>>,
    /// Why the settings could not be read again.
    settings_error: Option<String>,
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
            own.push(Arc::new(Layer::load(name, layer)?));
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

    fn layers(&self) -> impl Iterator<Item = &Arc<Layer>> {
        let files = self.folders.iter().flat_map(|folder| &folder.files);
        self.own.iter().chain(files.map(|file| &file.layer))
    }

    pub fn policy(&self) -> Policy {
        let broken = self.folders.iter().flat_map(Folder::errors);
        Policy {
            layers: self.layers().cloned().collect(),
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

    fn watches(&self) -> Vec<Watch> {
        let folders = self.folders.iter().map(|folder| &folder.path);
        folders.chain(&self.stop_file).map(Watch::new).collect()
    }

    async fn reread_stop_file(&mut self) {
        if let Some(path) = &self.stop_file {
            let read = files::run(path, deadline(), |turn| stop::read(turn.path()));
            self.stop = read.await.map_err(|error| stop::unreadable(&error));
        }
    }

    async fn reread_folders(&mut self) {
        let reread = self.folders.iter().map(async |folder| {
            let old = folder.clone();
            let read = files::run(&folder.path, deadline(), |_| Ok(old.read_settled())).await;
            read.unwrap_or_else(|error| folder.clone().failed(&error))
        });
        self.folders = join_all(reread).await;
    }

    /// All of the new settings apply, or none.
    async fn reread_settings(&mut self, reread: &Reread) {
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

pub struct Reloader {
    sources: Sources,
    live: Arc<LivePolicy>,
    recorders: Recorders,
    warned_of: Vec<String>,
}

impl Reloader {
    /// Puts what `sources` say in force. Their warnings are the caller's to give.
    pub fn start(sources: Sources, live: Arc<LivePolicy>, recorders: Recorders) -> Self {
        let reloader = Self {
            warned_of: sources.warnings(),
            sources,
            live,
            recorders,
        };
        let policy = reloader.sources.policy();
        reloader.report(&Policy::default(), &policy);
        reloader.live.replace(policy);
        reloader
    }

    /// It never returns. `hangup` is notified when the settings are to be read again.
    pub async fn follow(mut self, reread: Reread, hangup: Arc<Notify>) {
        let mut watches = self.sources.watches();
        loop {
            let sources = &self.sources;
            let may_mend =
                sources.stop.is_err() || sources.folders.iter().any(Folder::had_read_error);
            tokio::select! {
                () = hangup.notified() => {
                    self.sources.reread_settings(&reread).await;
                    watches = self.sources.watches();
                }
                _ = async { select_all(watches.iter().map(|watch| Box::pin(watch.changed()))).await.0 }, if !watches.is_empty() => {}
                () = sleep(READ_LIMIT), if may_mend => {}
            }
            // First and by itself, so that a folder that hangs holds back no stop.
            self.sources.reread_stop_file().await;
            if self.sources.policy().stopped.is_some() {
                self.publish();
            }
            self.sources.reread_folders().await;
            self.publish();
        }
    }

    fn publish(&mut self) {
        let warnings = self.sources.warnings();
        for warning in warnings.iter().filter(|new| !self.warned_of.contains(new)) {
            tracing::warn!("{warning}");
        }
        self.warned_of = warnings;

        let (old, new) = (self.live.current(), self.sources.policy());
        if (old.in_force(), &old.stopped, &old.broken)
            == (new.in_force(), &new.stopped, &new.broken)
        {
            return;
        }
        self.report(&old, &new);
        if let Some(audit) = &self.recorders.audit {
            audit.record(&Event::Policy {
                time: Time(clock::wall()),
                layers: new.in_force(),
                stopped: new.stopped.as_deref(),
                broken: &new.broken,
            });
        }
        self.live.replace(new);
    }

    fn report(&self, old: &Policy, new: &Policy) {
        let (was, is) = (old.in_force(), new.in_force());
        let metrics = &self.recorders.metrics;
        for LayerInForce { layer, digest, .. } in was.iter().filter(|layer| !is.contains(layer)) {
            _ = metrics.policy_info.remove_label_values(&[layer, digest]);
            if !is.iter().any(|other| other.layer == *layer) {
                tracing::warn!(
                    layer,
                    "a policy layer is gone, and its rules no longer apply"
                );
            }
        }
        for LayerInForce {
            layer,
            digest,
            mode,
        } in is.iter().filter(|layer| !was.contains(layer))
        {
            metrics
                .policy_info
                .with_label_values(&[layer, digest])
                .set(1);
            tracing::info!(layer, digest, mode, "a policy layer is in force");
        }
        metrics.policy_files_broken.set(new.broken.len() as i64);
        metrics.stopped.set(new.stopped.is_some().into());
        for error in new
            .broken
            .iter()
            .filter(|error| !old.broken.contains(error))
        {
            let outcome = match self.sources.settings_error.as_ref() == Some(error) {
                true => "None of the new settings apply. Mend it, and send SIGHUP again.",
                false => {
                    "Its last good rules stay in force; a file that had none denies every call."
                }
            };
            tracing::error!("{error} {outcome}");
        }
        match (&old.stopped, &new.stopped) {
            (was, Some(reason)) if was.as_ref() != Some(reason) => {
                tracing::warn!(reason, "stopped: every call is refused")
            }
            (Some(_), None) => tracing::info!("no longer stopped"),
            _ => {}
        }
    }
}
