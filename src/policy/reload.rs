//! Follows the policy's sources, and puts each change in force.

use std::sync::Arc;

use futures_util::future::select_all;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::live::{LivePolicy, Policy};
use super::sources::{READ_LIMIT, Reread, Sources};
use crate::audit::{Event, LayerInForce, Time};
use crate::base::clock;
use crate::telemetry::Recorders;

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
            tokio::select! {
                () = hangup.notified() => {
                    self.sources.reread_settings(&reread).await;
                    watches = self.sources.watches();
                }
                _ = async { select_all(watches.iter().map(|watch| Box::pin(watch.changed()))).await.0 }, if !watches.is_empty() => {}
                () = sleep(READ_LIMIT), if self.sources.may_mend() => {}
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
