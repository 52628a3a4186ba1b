//! The workload's token. One background task does all fetching; calls only read, ask and wait.

mod fetcher;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

pub use fetcher::{ExchangeFetcher, Fetched, TokenFetcher};

use super::rejections::{Rejections, Route};
use super::schedule::{self, GRACE, timed_out};
use crate::base::clock::Moment;
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::{clock, text};
use crate::identity::exchange::AccessToken;

const MAX_ASKING: usize = 256;

pub struct Workload {
    state: watch::Sender<State>,
    timeout: Duration,
    idle_after: Option<Duration>,
    last_call: Mutex<Instant>,
}

#[derive(Default)]
struct State {
    phase: Phase,
    attempts_finished: u64,
    status: WorkloadStatus,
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

#[derive(Clone, Default)]
pub struct WorkloadStatus {
    pub token: Option<Arc<AccessToken>>,
    /// The JWT that `token` was given for.
    pub jwt: Option<Arc<Jwt>>,
    pub last_error: Option<Problem>,
    pub idle: bool,
}

impl State {
    fn may_renew_for(&mut self, route: Route) -> bool {
        match self.phase {
            Phase::Fetching => !self.rejections.is_muted(route),
            Phase::Backoff { firm_until, .. } if Instant::now() < firm_until => false,
            // One try for each route, so that a route that always says 401 can't spend the budget
            // during an outage and leave none for a real revocation.
            _ if self.asked_by.contains(&route) || !self.rejections.try_renew(route) => false,
            _ => {
                self.asked_by.truncate(MAX_ASKING - 1);
                self.asked_by.insert(0, route);
                true
            }
        }
    }

    fn backoff_left(&self) -> Duration {
        match self.phase {
            Phase::Backoff { until, .. } => until - Instant::now(),
            _ => Duration::ZERO,
        }
    }
}

impl Workload {
    pub fn new(timeout: Duration, idle_after: Option<Duration>) -> Self {
        Self {
            state: watch::Sender::default(),
            timeout,
            idle_after,
            last_call: Mutex::new(Instant::now()),
        }
    }

    /// A usable token, without a wait whenever there is one.
    pub async fn token(&self) -> Result<Arc<AccessToken>, Problem> {
        let now = Moment::now();
        *self.last_call.lock() = now.monotonic;
        let Some(token) = self.usable() else {
            return Box::pin(self.wait_for_token()).await;
        };
        let is_due = |phase| match phase {
            Phase::Idle => true,
            // A timer stands still while the machine is suspended.
            Phase::Resting => {
                now.steady - token.born.steady > schedule::renewal_age(token.life, 1.0)
            }
            _ => false,
        };
        let phase = self.state.borrow().phase;
        if is_due(phase) {
            self.ask(|state| is_due(state.phase));
        }
        Ok(token)
    }

    /// A token to replay with, after the upstream said 401 to `rejected`.
    pub async fn replacement(
        &self,
        rejected: &AccessToken,
        route: Route,
    ) -> Option<Arc<AccessToken>> {
        let newer = || (self.usable()).filter(|token| token.exchange_id != rejected.exchange_id);
        if newer().is_none() {
            let attempt = self.ask(|state| state.may_renew_for(route))?;
            self.finished(attempt, Instant::now() + self.timeout).await;
        }
        newer()
    }

    pub fn mute(&self, route: Route) {
        self.state.send_modify(|state| state.rejections.mute(route));
    }

    pub fn status(&self) -> WorkloadStatus {
        let state = self.state.borrow();
        WorkloadStatus {
            idle: state.phase == Phase::Idle,
            ..state.status.clone()
        }
    }

    fn usable(&self) -> Option<Arc<AccessToken>> {
        let token = self.state.borrow().status.token.clone();
        token.filter(|token| token.is_usable())
    }

    async fn wait_for_token(&self) -> Result<Arc<AccessToken>, Problem> {
        let deadline = Instant::now() + self.timeout;
        loop {
            if let Some(attempt) = self.ask(|state| state.backoff_left().is_zero()) {
                self.finished(attempt, deadline).await;
            }
            if let Some(token) = self.usable() {
                return Ok(token);
            }
            // With no backoff, the attempt outlasted the old token and gets a last try, or it
            // worked and a freeze has used its token up.
            let state = self.state.borrow();
            if !state.backoff_left().is_zero() || deadline <= Instant::now() {
                let problem = state.status.last_error.clone();
                let problem = problem.unwrap_or_else(|| timed_out(self.timeout));
                let wait = (problem.code != Code::ExchangeRejected).then(|| state.backoff_left());
                return Err(problem.with_retry_after(wait));
            }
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

    async fn finished(&self, attempt: u64, deadline: Instant) {
        let mut state = self.state.subscribe();
        let finished = state.wait_for(|state| state.attempts_finished >= attempt);
        _ = timeout_at(deadline + GRACE, finished).await;
    }

    /// The background task. It never returns.
    pub async fn keep_fresh(&self, mut fetcher: impl TokenFetcher, mut random: fastrand::Rng) {
        let mut failures = 0u32;
        loop {
            let (held, jitter) = (self.usable(), random.f64());
            let (due, earliest) = match fetcher.fetch(Instant::now() + self.timeout).await {
                Ok(fetched) => {
                    let due = self.accept(fetched, std::mem::take(&mut failures), jitter);
                    (due, Instant::now())
                }
                Err(problem) => {
                    failures = failures.saturating_add(1);
                    self.back_off(problem, held, failures, jitter)
                }
            };
            let changed = async {
                sleep_until(earliest).await;
                fetcher.changed().await;
            };
            self.rest(due, changed).await;
        }
    }

    /// Returns when the next renewal is due.
    fn accept(&self, Fetched { token, jwt }: Fetched, failures: u32, jitter: f64) -> Instant {
        let due = token.born.monotonic + schedule::renewal_age(token.life, jitter);
        let subject = text::printable(token.subject.as_deref().unwrap_or_default());
        let life = clock::readable(token.life);
        if failures > 0 || self.status().token.is_none() {
            tracing::info!(subject, life, "got a token for the workload");
        } else {
            tracing::debug!(subject, life, "renewed the workload's token");
        }
        self.state.send_modify(|state| {
            state.phase = Phase::Resting;
            state.attempts_finished += 1;
            state.status.token = Some(Arc::new(token));
            state.status.jwt = Some(jwt);
            state.status.last_error = None;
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
        let firm_until = now + firm;
        let until = now + schedule::retry_delay_for_calls(delay, jitter).max(firm);
        self.state.send_modify(|state| {
            state.phase = Phase::Backoff { until, firm_until };
            state.attempts_finished += 1;
            state.status.last_error = Some(problem);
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
        let quiet_for = self.last_call.lock().elapsed();
        self.idle_after.is_some_and(|after| quiet_for >= after) && self.status().token.is_some()
    }
}
