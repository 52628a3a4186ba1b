//! Limits the renewals that upstream 401s cause, since a route may say 401 to any token.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::base::fingerprint::fingerprint;
use crate::base::rate_limit::RateLimit;

const BURST: u32 = 3;
const INTERVAL: Duration = Duration::from_secs(20);
const MUTED_FOR: Duration = Duration::from_secs(60);
const MAX_MUTED: usize = 16;

/// Where a call got its 401.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    method_and_path: u64,
    will_replay: bool,
}

impl Route {
    pub fn new(method: &http::Method, path: &str, will_replay: bool) -> Self {
        Self {
            method_and_path: fingerprint((method, path)),
            will_replay,
        }
    }
}

#[derive(Debug)]
pub struct Rejections {
    budget: RateLimit,
    muted: VecDeque<(u64, Instant)>,
    last_renewed_by: Option<Route>,
}

impl Default for Rejections {
    fn default() -> Self {
        Self {
            budget: RateLimit::new(BURST, INTERVAL),
            muted: VecDeque::new(),
            last_renewed_by: None,
        }
    }
}

impl Rejections {
    pub fn is_muted(&self, route: Route) -> bool {
        self.muted
            .iter()
            .any(|(muted, since)| *muted == route.method_and_path && since.elapsed() < MUTED_FOR)
    }

    pub fn try_renew(&mut self, route: Route) -> bool {
        // Only a replay can show that a route says 401 to any token. One that keeps asking
        // without must leave a renewal for the others.
        let is_suspect = !route.will_replay && self.last_renewed_by == Some(route);
        let granted = !self.is_muted(route) && self.budget.try_spend_leaving(is_suspect.into());
        if granted {
            self.last_renewed_by = Some(route);
        }
        granted
    }

    /// A newer token did not help on `route`, so the token was not its trouble.
    pub fn mute(&mut self, route: Route) {
        let muted = &mut self.muted;
        muted.retain(|(muted, _)| *muted != route.method_and_path);
        muted.truncate(MAX_MUTED - 1);
        muted.push_front((route.method_and_path, Instant::now()));
    }
}
