//! The port that the app calls. `call` has the steps.

mod admission;
#[cfg(feature = "bench")]
pub mod bench;
mod call;
mod connection;
pub mod errors;
mod guard;
pub mod mcp;
mod own;
mod probe;
mod receipt;
mod record;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use connection::IdleSince;
use guard::Guard;
#[cfg(any(test, feature = "fuzz"))]
pub use own::form::{GrantRequest, Revocation};
use probe::Probes;

use crate::base::rate_limit::RateLimit;
use crate::config::{AuditSettings, Listen, Settings};
use crate::policy::{Counts, LivePolicy};
use crate::telemetry::Recorders;
use crate::token::Tokens;
use crate::upstream::Upstream;

/// Failed calls that are logged at once, and then each second. The metrics count them all.
const LOGGED_BURST: u32 = 20;

pub struct Proxy {
    guard: Guard,
    policy: Arc<LivePolicy>,
    counts: Arc<Counts>,
    tokens: Arc<Tokens>,
    upstream: Arc<Upstream>,
    replays: bool,
    probes: Probes,
    audit: AuditSettings,
    recorders: Recorders,
    log_rate: Mutex<RateLimit>,
    policy_log_rate: Mutex<RateLimit>,
    /// Cancelled when no new call is to be taken.
    stopping: CancellationToken,
}

/// What the proxy shares with the admin port and with the tasks in the background.
#[derive(Clone)]
pub struct Services {
    pub policy: Arc<LivePolicy>,
    pub counts: Arc<Counts>,
    pub tokens: Arc<Tokens>,
    pub upstream: Arc<Upstream>,
    pub recorders: Recorders,
    pub stopping: CancellationToken,
}

impl Proxy {
    /// `address` has the real port in place of 0.
    pub fn new(settings: &Settings, address: Listen, services: Services) -> Self {
        let log_rate = || Mutex::new(RateLimit::new(LOGGED_BURST, Duration::from_secs(1)));
        Self {
            guard: Guard::new(settings.guard.clone(), address),
            policy: services.policy,
            counts: services.counts,
            tokens: services.tokens,
            upstream: services.upstream,
            replays: settings.upstream.replay,
            probes: Probes::default(),
            audit: settings.audit.clone(),
            recorders: services.recorders,
            log_rate: log_rate(),
            policy_log_rate: log_rate(),
            stopping: services.stopping,
        }
    }
}
