//! Limits the renewals that upstream 401s cause, since a route may say 401 to any token.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use tokio::time::Instant;

use crate::budget::Budget;

const BURST: u32 = 3;
const INTERVAL: Duration = Duration::from_secs(20);
const MUTED_FOR: Duration = Duration::from_secs(60);
const MAX_MUTED: usize = 256;

/// A method and a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route(u64);

impl Route {
    pub fn new(method: &http::Method, path: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        (method, path).hash(&mut hasher);
        Self(hasher.finish())
    }
}

#[derive(Debug)]
pub struct Rejections {
    budget: Budget,
    muted: VecDeque<(Route, Instant)>,
}

impl Default for Rejections {
    fn default() -> Self {
        Self {
            budget: Budget::new(BURST, INTERVAL),
            muted: VecDeque::new(),
        }
    }
}

impl Rejections {
    pub fn is_muted(&self, route: Route) -> bool {
        self.muted
            .iter()
            .any(|(muted, since)| *muted == route && since.elapsed() < MUTED_FOR)
    }

    pub fn try_renew(&mut self, route: Route) -> bool {
        !self.is_muted(route) && self.budget.try_spend()
    }

    /// A newer token did not help on `route`, so the token was not its trouble.
    pub fn mute(&mut self, route: Route) {
        self.muted
            .retain(|(muted, since)| *muted != route && since.elapsed() < MUTED_FOR);
        if self.muted.len() == MAX_MUTED {
            self.muted.pop_front();
        }
        self.muted.push_back((route, Instant::now()));
    }
}
