//! The workload's token. One background task does all fetching; calls only read, ask and wait.

mod fetcher;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

pub use fetcher::{ExchangeFetcher, Fetched, TokenFetcher};

use super::rejections::{Rejections, Route};
use super::schedule::{self, GRACE, timed_out};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::{clock, text};
use crate::identity::exchange::AccessToken;

pub struct Workload {
    token: ArcSwapOption<AccessToken>,
    state: watch::Sender<State>,
    timeout: Duration,
    idle_after: Option<Duration>,
    started: Instant,
    /// Milliseconds from `started`.
    last_call: AtomicU64,
}

#[derive(Default)]
struct State {
    phase: Phase,
    attempts_finished: u64,
    last_error: Option<Problem>,
    jwt: Option<Arc<Jwt>>,
    rejections: Rejections,
    /// Routes whose 401 has already asked for the renewal that is still to succeed.
    asked_by: Vec<Route>,
}

/// A call asks for an attempt by setting `Fetching`. Every other change is the background task's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Fetching,
    Resting,
    Idle,
    /// A call with no token may end it from `until`.
    /// Nothing may end it before `firm_until`, which the server's `Retry-After` sets.
    Backoff {
        until: Instant,
        firm_until: Instant,
    },
}

pub struct WorkloadStatus {
    pub token: Option<Arc<AccessToken>>,
    /// The JWT that `token` was given for.
    pub jwt: Option<Arc<Jwt>>,
    pub last_error: Option<Problem>,
    pub idle: bool,
}

impl Workload {
    pub fn new(timeout: Duration, idle_after: Option<Duration>) -> Self {
        Self {
            token: ArcSwapOption::empty(),
            state: watch::Sender::default(),
            timeout,
            idle_after,
            started: Instant::now(),
            last_call: AtomicU64::new(0),
        }
    }

    /// A usable token, without a lock or a wait whenever there is one.
    pub async fn token(&self) -> Result<Arc<AccessToken>, Problem> {
        if self.idle_after.is_some() {
            self.last_call
                .store(self.started.elapsed().as_millis() as u64, Ordering::Relaxed);
        }
        if let Some(token) = self.token.load_full() {
            let age = token.born.age();
            if age < token.usable_life() {
                // Past 3/8 of its life, to spare younger tokens the lock.
                if age > token.life / 8 * 3 {
                    self.renew_if_overdue(age > schedule::renewal_age(token.life, 1.0));
                }
                return Ok(token);
            }
        }
        Box::pin(self.wait_for_token()).await
    }

    /// A token to replay with, after the upstream said 401 to `rejected`.
    pub async fn replacement(
        &self,
        rejected: &AccessToken,
        route: Route,
    ) -> Option<Arc<AccessToken>> {
        let newer = || {
            self.usable()
                .filter(|token| token.exchange_id != rejected.exchange_id)
        };
        if let Some(token) = newer() {
            return Some(token);
        }
        let attempt = self.ask(|state| {
            let granted = match state.phase {
                Phase::Fetching => return !state.rejections.is_muted(route),
                Phase::Resting | Phase::Idle => state.rejections.try_renew(route),
                // One try for each route, so that a route that always says 401 can't spend the
                // budget during an outage and leave none for a real revocation.
                Phase::Backoff { firm_until, .. } => {
                    firm_until <= Instant::now()
                        && !state.asked_by.contains(&route)
                        && state.rejections.try_renew(route)
                }
            };
            if granted && state.asked_by.len() < usize::from(u8::MAX) {
                state.asked_by.push(route);
            }
            granted
        })?;
        self.finished(attempt, Instant::now() + self.timeout).await;
        newer()
    }

    pub async fn first_attempt_ended(&self) {
        _ = (self
            .state
            .subscribe()
            .wait_for(|state| state.attempts_finished > 0))
        .await;
    }

    pub fn mute(&self, route: Route) {
        self.state.send_modify(|state| state.rejections.mute(route));
    }

    pub fn status(&self) -> WorkloadStatus {
        let state = self.state.borrow();
        WorkloadStatus {
            token: self.token.load_full(),
            jwt: state.jwt.clone(),
            last_error: state.last_error.clone(),
            idle: state.phase == Phase::Idle,
        }
    }

    fn usable(&self) -> Option<Arc<AccessToken>> {
        self.token.load_full().filter(|token| token.is_usable())
    }

    /// Ends an idle pause, or a rest whose timer stood still while the machine was suspended.
    fn renew_if_overdue(&self, timer_is_late: bool) {
        self.ask(|state| {
            state.phase == Phase::Idle || (state.phase == Phase::Resting && timer_is_late)
        });
    }

    async fn wait_for_token(&self) -> Result<Arc<AccessToken>, Problem> {
        let deadline = Instant::now() + self.timeout;
        loop {
            let backoff_left = |state: &State| match state.phase {
                Phase::Backoff { until, .. } => until.saturating_duration_since(Instant::now()),
                _ => Duration::ZERO,
            };
            let in_time = match self.ask(|state| backoff_left(state).is_zero()) {
                Some(attempt) => self.finished(attempt, deadline).await,
                None => true,
            };
            if let Some(token) = self.usable() {
                return Ok(token);
            }
            let state = self.state.borrow();
            // The attempt outlasted the old token and gets a last try, or it worked and a freeze
            // has used its token up.
            if in_time && backoff_left(&state).is_zero() && Instant::now() < deadline {
                continue;
            }
            let problem = state.last_error.clone();
            let problem = problem.unwrap_or_else(|| timed_out(self.timeout));
            let wait =
                Some(backoff_left(&state)).filter(|_| problem.code != Code::ExchangeRejected);
            return Err(problem.with_retry_after(wait));
        }
    }

    /// Starts an attempt or joins the one under way, if `allowed`. Returns its number.
    fn ask(&self, allowed: impl FnOnce(&mut State) -> bool) -> Option<u64> {
        let mut attempt = None;
        self.state.send_if_modified(|state| {
            attempt = allowed(state).then_some(state.attempts_finished + 1);
            attempt.is_some() && std::mem::take(&mut state.phase) != Phase::Fetching
        });
        attempt
    }

    async fn finished(&self, attempt: u64, deadline: Instant) -> bool {
        let mut state = self.state.subscribe();
        let finished = state.wait_for(|state| state.attempts_finished >= attempt);
        timeout_at(deadline + GRACE, finished).await.is_ok()
    }

    /// The background task. It never returns.
    pub async fn keep_fresh(&self, mut fetcher: impl TokenFetcher, mut random: fastrand::Rng) {
        let mut failures = 0u32;
        loop {
            let held = self.usable();
            match fetcher.fetch(Instant::now() + self.timeout).await {
                Ok(fetched) => {
                    let due = self.accept(fetched, std::mem::take(&mut failures), random.f64());
                    self.rest(due, fetcher.changed()).await;
                }
                Err(problem) => {
                    failures = failures.saturating_add(1);
                    let (due, firm_until) = self.back_off(problem, held, failures, random.f64());
                    let changed = async {
                        sleep_until(firm_until).await;
                        fetcher.changed().await;
                    };
                    self.rest(due, changed).await;
                }
            }
        }
    }

    /// Returns when the next renewal is due.
    fn accept(&self, Fetched { token, jwt }: Fetched, failures: u32, jitter: f64) -> Instant {
        let due = token.born.monotonic + schedule::renewal_age(token.life, jitter);
        let subject = text::printable(token.subject.as_deref().unwrap_or_default());
        let life = clock::readable(token.life);
        if failures > 0 || self.token.load().is_none() {
            tracing::info!(subject, life, "got a token for the workload");
        } else {
            tracing::debug!(subject, life, "renewed the workload's token");
        }
        self.token.store(Some(Arc::new(token)));
        self.state.send_modify(|state| {
            state.phase = Phase::Resting;
            state.attempts_finished += 1;
            state.last_error = None;
            state.jwt = Some(jwt);
            state.asked_by.clear();
        });
        due
    }

    /// Returns when the next attempt is due, and the earliest that it may be.
    fn back_off(
        &self,
        problem: Problem,
        held: Option<Arc<AccessToken>>,
        failures: u32,
        jitter: f64,
    ) -> (Instant, Instant) {
        // Read first: a later reading would put the last try after the token's end, and calls in
        // that gap would fail.
        let now = Instant::now();
        let usable_for = held.map(|token| token.usable_for());
        let firm = problem.retry_after.unwrap_or_default();
        let delay = schedule::retry_delay(failures, usable_for, jitter).max(firm);
        tracing::warn!(
            code = problem.code.name(),
            retry_in = clock::readable(delay),
            token_usable_for = clock::readable(usable_for.unwrap_or_default()),
            "{problem}"
        );
        let until = now + schedule::retry_delay_for_calls(delay, jitter).max(firm);
        let firm_until = now + firm;
        self.state.send_modify(|state| {
            state.phase = Phase::Backoff { until, firm_until };
            state.attempts_finished += 1;
            state.last_error = Some(problem);
        });
        (now + delay, firm_until)
    }

    /// Returns in the phase `Fetching`: when a call asks, when the JWT has `changed`, or when `due`
    /// and not idle.
    async fn rest(&self, due: Instant, changed: impl Future<Output = ()>) {
        let mut state = self.state.subscribe();
        let asked = async { _ = state.wait_for(|state| state.phase == Phase::Fetching).await };
        let due_unless_idle = async {
            sleep_until(due).await;
            if self.is_idle() {
                self.state.send_modify(|state| {
                    if state.phase != Phase::Fetching {
                        state.phase = Phase::Idle;
                    }
                });
                std::future::pending().await
            }
        };
        tokio::select! {
            biased;
            () = asked => return,
            () = due_unless_idle => {}
            () = changed => {}
        }
        self.ask(|_| true);
    }

    /// Never before the first token, since a pause counts as ready and would hide a wrong set-up.
    fn is_idle(&self) -> bool {
        let last_call =
            self.started + Duration::from_millis(self.last_call.load(Ordering::Relaxed));
        self.token.load().is_some()
            && self
                .idle_after
                .is_some_and(|after| last_call.elapsed() >= after)
    }
}
