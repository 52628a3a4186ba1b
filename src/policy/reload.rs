//! Follows the policy's sources, and puts each change in force.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, select_all};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::live::{LivePolicy, Policy};
use super::sources::Sources;
use super::stop;
use crate::audit::{Event, LayerInForce, Time};
use crate::base::files::{self, Watch};
use crate::config::Inputs;
use crate::telemetry::Recorders;

const STOP_PERIOD: Duration = Duration::from_secs(1);
/// For reading and compiling the rules, on a volume that may hang.
const RULES_LIMIT: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

pub struct Reloader {
    sources: Sources,
    live: Arc<LivePolicy>,
    recorders: Recorders,
}

impl Reloader {
    /// Puts what `sources` say in force. Their warnings are the caller's to give.
    pub fn start(sources: Sources, live: Arc<LivePolicy>, recorders: Recorders) -> Self {
        let reloader = Self {
            sources,
            live,
            recorders,
        };
        let policy = reloader.sources.policy();
        reloader.report(&Policy::default(), &policy);
        reloader.live.replace(policy);
        reloader
    }

    /// It never returns. `hangup` is notified when `inputs` are to be read again.
    pub async fn follow(self, inputs: Inputs, hangup: Arc<Notify>) {
        let (sender, receiver) = watch::channel(self.sources.clone());
        // Side by side, so that a folder that hangs holds back no stop.
        join(follow_rules(sender, inputs, hangup), self.apply(receiver)).await;
    }

    async fn apply(mut self, mut rules: watch::Receiver<Sources>) {
        loop {
            tokio::select! {
                _ = rules.changed() => self.sources = rules.borrow_and_update().clone(),
                () = sleep(STOP_PERIOD), if self.sources.stop_file.is_some() => {}
            }
            if let Some(path) = &self.sources.stop_file {
                let deadline = Instant::now() + 2 * STOP_PERIOD;
                let read = files::run(path, deadline, stop::read);
                self.sources.stopped = stop::reason(read.await);
            }
            self.publish();
        }
    }

    fn publish(&self) {
        let (old, new) = (self.live.current(), self.sources.policy());
        if (old.in_force(), &old.stopped, &old.broken)
            == (new.in_force(), &new.stopped, &new.broken)
        {
            return;
        }
        self.report(&old, &new);
        if let Some(audit) = &self.recorders.audit {
            audit.record(&Event::Policy {
                time: Time::now(),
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
        for added in is.iter().filter(|layer| !was.contains(layer)) {
            let (layer, digest) = (added.layer, added.digest);
            let info = metrics.policy_info.with_label_values(&[layer, digest]);
            info.set(1);
            tracing::info!(
                layer,
                digest,
                mode = %added.mode,
                "a policy layer is in force"
            );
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

/// Reads and compiles the rules on another thread, whenever they may have changed.
async fn follow_rules(latest: watch::Sender<Sources>, inputs: Inputs, hangup: Arc<Notify>) {
    let watch_all = || Vec::from_iter(latest.borrow().folders.paths.iter().map(Watch::new));
    let mut watches = watch_all();
    loop {
        let old = latest.borrow().clone();
        let change = async {
            select_all(watches.iter().map(|one| Box::pin(one.changed())))
                .await
                .0
        };
        let is_hangup = tokio::select! {
            () = hangup.notified() => true,
            () = change, if !watches.is_empty() => false,
            () = sleep(RETRY_PAUSE), if !old.folders.errors.is_empty() => false,
        };
        let warned_of = BTreeSet::from_iter(old.warnings());
        // Each has its own turn, so that a config file that hangs leaves the folders followed.
        let name = Path::new(if is_hangup { "policy" } else { "policy.dir" });
        let inputs = is_hangup.then(|| inputs.clone());
        let refresh = move |_: &_| Ok(old.refreshed(inputs));
        let new = files::run(name, Instant::now() + RULES_LIMIT, refresh).await;
        let new = new.unwrap_or_else(|error| {
            let mut kept = latest.borrow().clone();
            let error = format!("Cannot read the policy's files: {error}.");
            match is_hangup {
                true => kept.settings_error = Some(error),
                false => _ = kept.folders.errors.insert(name.to_owned(), error),
            }
            kept
        });
        for warning in BTreeSet::from_iter(new.warnings()).difference(&warned_of) {
            tracing::warn!("{warning}");
        }
        latest.send_replace(new);
        if is_hangup {
            watches = watch_all();
        }
    }
}
