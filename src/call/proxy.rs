//! What every call is served from. The admin port and the tasks in the background share it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::caller::Callers;
use super::guard::Guard;
use crate::base::rate_limit::RateLimit;
use crate::config::{Listen, Settings};
use crate::policy::LivePolicy;
use crate::telemetry::{Crowding, Recorders};
use crate::wire::upstream::Upstream;

/// Failed calls that are logged at once, and then each second. The metrics count them all.
const LOGGED_BURST: u32 = 20;

pub struct Proxy {
    pub settings: Settings,
    pub callers: Callers,
    pub policy: Arc<LivePolicy>,
    pub upstream: Arc<Upstream>,
    pub recorders: Recorders,
    pub crowding: Crowding,
    pub draining: AtomicBool,
    /// Cancelled when no new call is to be taken.
    pub stopping: CancellationToken,
    pub(super) guard: Guard,
    pub(super) log_rate: Mutex<RateLimit>,
    pub(super) policy_log_rate: Mutex<RateLimit>,
}

impl Proxy {
    /// `address` has the real port in place of 0.
    pub fn new(
        settings: Settings,
        address: Listen,
        callers: Callers,
        upstream: Arc<Upstream>,
        recorders: Recorders,
    ) -> Self {
        let log_rate = || Mutex::new(RateLimit::new(LOGGED_BURST, Duration::from_secs(1)));
        Self {
            callers,
            policy: Arc::default(),
            upstream,
            recorders,
            crowding: Crowding::default(),
            draining: false.into(),
            stopping: CancellationToken::new(),
            guard: Guard::new(settings.guard.clone(), address),
            log_rate: log_rate(),
            policy_log_rate: log_rate(),
            settings,
        }
    }
}
