//! What every call is served from.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::caller::Callers;
use super::guard::Guard;
use super::probe::Probes;
use crate::base::rate_limit::RateLimit;
use crate::config::{AuditSettings, Listen, Settings};
use crate::policy::LivePolicy;
use crate::telemetry::{Crowding, Recorders};
use crate::wire::upstream::Upstream;

/// Failed calls that are logged at once, and then each second. The metrics count them all.
const LOGGED_BURST: u32 = 20;

/// What the proxy shares with the admin port and with the tasks in the background.
#[derive(Clone)]
pub struct Services {
    pub callers: Callers,
    pub policy: Arc<LivePolicy>,
    pub upstream: Arc<Upstream>,
    pub recorders: Recorders,
    pub crowding: Arc<Crowding>,
    /// Cancelled when no new call is to be taken.
    pub stopping: CancellationToken,
}

pub struct Proxy {
    pub(super) callers: Callers,
    pub(super) policy: Arc<LivePolicy>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) recorders: Recorders,
    pub(super) crowding: Arc<Crowding>,
    pub(super) stopping: CancellationToken,
    pub(super) guard: Guard,
    pub(super) probes: Probes,
    pub(super) replays: bool,
    pub(super) grant_life: Duration,
    pub(super) audit: AuditSettings,
    pub(super) log_rate: Mutex<RateLimit>,
    pub(super) policy_log_rate: Mutex<RateLimit>,
}

impl Proxy {
    /// `address` has the real port in place of 0.
    pub fn new(settings: &Settings, address: Listen, services: Services) -> Self {
        let log_rate = || Mutex::new(RateLimit::new(LOGGED_BURST, Duration::from_secs(1)));
        Self {
            callers: services.callers,
            policy: services.policy,
            upstream: services.upstream,
            recorders: services.recorders,
            crowding: services.crowding,
            stopping: services.stopping,
            guard: Guard::new(settings.guard.clone(), address),
            probes: Probes::default(),
            replays: settings.upstream.replay,
            grant_life: settings.grants.default_life,
            audit: settings.audit.clone(),
            log_rate: log_rate(),
            policy_log_rate: log_rate(),
        }
    }
}
