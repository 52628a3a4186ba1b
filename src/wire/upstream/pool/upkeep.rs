//! Keeps one connection ready for the next call, and closes those that are not needed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{MAX_AGE, Need, Pool, http2, is_fit};

const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// How long an HTTP/2 connection other than the warm one stays without a call.
const SPARE_FOR: Duration = Duration::from_secs(2);
/// Early enough for its successor to be there in time.
const REPLACE_AT_AGE: Duration = MAX_AGE.saturating_sub(Duration::from_secs(20));
/// A connection that ends sooner, having served no call, counts as a failure.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl Pool {
    /// It never returns.
    pub async fn maintain(self: &Arc<Self>) {
        tokio::join!(self.sweep(), self.keep_warm());
    }

    async fn sweep(&self) {
        loop {
            match self.close_unneeded() {
                Sweep::Soon => sleep(SWEEP_EVERY).await,
                Sweep::After(wait) => _ = timeout(wait, self.to_sweep.notified()).await,
            }
        }
    }

    fn close_unneeded(&self) -> Sweep {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.idle.retain(|idle| is_fit(idle, now));
        // A long stream counts as a call until it ends.
        let used = state.shared.iter().filter_map(http2::Connection::last_used);
        state.last_call = used.fold(state.last_call, Instant::max);
        state.seats();
        state.shared.retain(|open| !open.is_retired());
        let warm = usize::from(self.is_warm(state, now)).min(state.shared.len());
        let spares = &state.shared[..state.shared.len() - warm];
        for spare in spares {
            if now.duration_since(spare.last_used().unwrap_or(spare.opened())) >= SPARE_FOR {
                spare.retire();
            }
        }
        match warm {
            _ if !state.idle.is_empty() || !spares.is_empty() => Sweep::Soon,
            0 => Sweep::After(Duration::MAX),
            _ => Sweep::After((self.settings.keep_warm - (now - state.last_call)).max(SWEEP_EVERY)),
        }
    }

    async fn keep_warm(self: &Arc<Self>) {
        // Without TLS there is no HTTP/2, and little to gain.
        if self.settings.url.scheme() != "https" {
            return;
        }
        let mut failures = 0;
        loop {
            while !self.wants_warmth() {
                self.to_warm.notified().await;
            }
            if self.keep_one().await {
                failures = 0;
            } else {
                let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures));
                sleep(
                    pause
                        .min(LONGEST_PAUSE)
                        .mul_f64(1.0 + 0.25 * fastrand::f64()),
                )
                .await;
                failures = failures.saturating_add(1);
            }
        }
    }

    fn wants_warmth(&self) -> bool {
        let state = self.state.lock();
        self.is_warm(&state, Instant::now()) && state.chose_http2 != Some(false)
    }

    /// Sees one connection through its time as the warm one, and says whether that went well.
    async fn keep_one(self: &Arc<Self>) -> bool {
        let newest = || self.state.lock().shared.last().cloned();
        if newest().is_none_or(|newest| newest.is_worn()) {
            let dialled = self.arrival(Need::Any).await;
            if !self.offers_http2() {
                // The first call may use it, but no other follows.
                self.state.lock().chose_http2 = Some(false);
            }
            match dialled {
                Ok(super::Arrival::Http2(_)) => {}
                Ok(super::Arrival::Http1(connection)) => {
                    let unclaimed = connection.lock().take();
                    unclaimed
                        .into_iter()
                        .for_each(|connection| self.put(connection, None));
                    return true;
                }
                Err(failed) => {
                    tracing::debug!(
                        "no connection is ready for the next call: {}",
                        failed.problem
                    );
                    return false;
                }
            }
        }
        let Some(warm) = newest() else {
            return false;
        };
        _ = timeout_at(warm.opened() + REPLACE_AT_AGE, warm.worn()).await;
        warm.wear();
        self.close_unneeded();
        let was_replaced = newest().is_some_and(|newest| !newest.is_worn());
        was_replaced || warm.has_served() || warm.opened().elapsed() >= SHORTEST_LIFE
    }
}

enum Sweep {
    Soon,
    /// Or when a connection is added.
    After(Duration),
}
