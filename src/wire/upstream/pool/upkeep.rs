//! Keeps one connection ready for the next call, and closes those that are not needed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Http2, MAX_AGE, Pool, is_fit};

const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// How long an HTTP/2 connection other than the warm one stays without a call.
const SPARE_FOR: Duration = Duration::from_secs(2);
/// Early enough for its successor to be there in time.
const REPLACE_AT_AGE: Duration = MAX_AGE.saturating_sub(Duration::from_secs(20));
/// A connection that ends sooner counts as a failure.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl Pool {
    /// It never returns.
    pub async fn maintain(self: &Arc<Self>) {
        let sweep = async {
            loop {
                self.to_sweep.notified().await;
                while self.close_unneeded() {
                    sleep(SWEEP_EVERY).await;
                }
            }
        };
        tokio::join!(sweep, self.keep_warm());
    }

    /// Says whether any connection is left.
    fn close_unneeded(&self) -> bool {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.idle.retain(|idle| is_fit(idle, now));
        state.shared.retain(|open| !open.is_retired());
        // A long stream counts as a call until it ends.
        if state.shared.iter().any(|open| open.unused_for().is_none()) {
            state.last_call = now;
        }
        let warm = usize::from(self.is_warm(state, now));
        for spare in state.shared.iter().rev().skip(warm) {
            if spare.unused_for() >= Some(SPARE_FOR) {
                spare.retire();
            }
        }
        !state.idle.is_empty() || !state.shared.is_empty()
    }

    async fn keep_warm(self: &Arc<Self>) {
        // Without TLS there is no HTTP/2, and little to gain.
        if self.settings.url.scheme() != "https" || self.settings.keep_warm.is_zero() {
            return;
        }
        let mut pause = FIRST_PAUSE;
        loop {
            if self.keep_one().await {
                pause = FIRST_PAUSE;
            } else {
                sleep(pause.mul_f64(1.0 + 0.25 * fastrand::f64())).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            }
            while !self.wants_warmth() {
                self.to_warm.notified().await;
            }
        }
    }

    fn wants_warmth(&self) -> bool {
        let state = self.state.lock();
        state.http2 == Http2::Expected && self.is_warm(&state, Instant::now())
    }

    /// Sees one HTTP/2 connection through its time as the warm one, and says whether it was of use.
    async fn keep_one(self: &Arc<Self>) -> bool {
        let newest = || self.state.lock().shared.last().cloned();
        let unworn = || newest().filter(|newest| !newest.worn.is_cancelled());
        if unworn().is_none()
            && self.may_share_more(&self.state.lock())
            && let Err(problem) = self.dial_together().await
        {
            tracing::debug!("no connection is ready for the next call: {problem}");
        }
        let Some(warm) = unworn() else {
            return false;
        };
        let time_left = REPLACE_AT_AGE.saturating_sub(warm.age());
        _ = timeout(time_left, warm.worn.cancelled()).await;
        warm.worn.cancel();
        !warm.is_retired() || warm.age() >= SHORTEST_LIFE
    }
}
