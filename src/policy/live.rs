//! The policy in force, which a call reads without a lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;

use super::layer::Loaded;
use crate::audit::LayerInForce;
use crate::base::shares;
use crate::config::PolicyMode;
use crate::rules::{Layer, Role};

/// All that is in force at one time.
#[derive(Default)]
pub struct Policy {
    pub loaded: Vec<Arc<Loaded>>,
    /// Why every call is refused, while the stop file says so.
    pub stopped: Option<String>,
    /// What is wrong with each file that could not be used.
    pub broken: Vec<String>,
}

impl Policy {
    /// Whether there is nothing to judge a call by, unless it has a grant.
    pub fn is_empty(&self) -> bool {
        self.loaded.is_empty() && self.stopped.is_none()
    }

    /// The stop comes first, so that it is the reason given.
    pub fn layers(&self) -> impl Iterator<Item = Layer<'_>> + Clone {
        let stop = self.stopped.as_deref().map(|reason| Layer {
            name: "policy.stop_file",
            role: Role::Stops(reason),
        });
        stop.into_iter()
            .chain(self.loaded.iter().map(|loaded| loaded.layer()))
    }

    pub fn in_force(&self) -> Vec<LayerInForce<'_>> {
        let layers = self.loaded.iter().map(|layer| LayerInForce {
            layer: &layer.name,
            digest: &layer.digest,
            mode: layer.mode.unwrap_or(PolicyMode::Enforce),
        });
        layers.collect()
    }
}

#[derive(Default)]
pub struct LivePolicy {
    current: ArcSwap<Policy>,
    generation: AtomicU64,
}

impl LivePolicy {
    pub fn current(&self) -> Arc<Policy> {
        self.current.load_full()
    }

    /// Differs after each change.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn replace(&self, policy: Policy) {
        let is_stopped = policy.stopped.is_some();
        self.current.store(Arc::new(policy));
        self.generation.fetch_add(1, Ordering::Release);
        match is_stopped {
            true => shares::rouse(|_| true),
            false => drop(tokio::spawn(shares::rouse_gradually())),
        }
    }
}
