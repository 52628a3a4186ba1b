//! Users' exchanges: a bounded number at once, with failures remembered for a moment.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use moka::future::Cache;
use opentelemetry::trace::SpanContext;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::cache;
use crate::base::jwt::Jwt;
use crate::base::key::Digest;
use crate::base::problem::{Code, Problem};
use crate::identity::exchange::{AccessToken, Exchanger, Identity};

const MAX_QUEUED: usize = 2048;
const BYTES_FOR_FAILURES: usize = 512 * 1024;
/// The cache's own share of an entry.
const ENTRY_BYTES: usize = 512;
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);
const OUTAGE_MEMORY: Duration = Duration::from_secs(1);

/// The token endpoint, as users need it.
#[async_trait]
pub trait UserExchange: Send + Sync {
    /// Ends by `deadline`. A refusal of the JWT has the code `ExchangeRejected`.
    async fn exchange(
        &self,
        jwt: &Jwt,
        span: Option<SpanContext>,
        deadline: Instant,
    ) -> Result<AccessToken, Problem>;
}

#[async_trait]
impl UserExchange for Exchanger {
    async fn exchange(
        &self,
        jwt: &Jwt,
        span: Option<SpanContext>,
        deadline: Instant,
    ) -> Result<AccessToken, Problem> {
        let outcome = self.attempt(jwt, Identity::User(span), deadline).await;
        outcome.map_err(|failure| failure.problem)
    }
}

pub struct Queue {
    endpoint: Arc<dyn UserExchange>,
    pub timeout: Duration,
    /// By the hash of a JWT, and apart from the tokens, so that bad JWTs evict no good user.
    failures: Cache<Digest, Arc<(Problem, Instant)>>,
    admitted: Semaphore,
    exchanging: Arc<Semaphore>,
    /// The token endpoint's `Retry-After` holds for every user.
    paused_until: Mutex<Instant>,
}

/// The right to one exchange.
pub type Slot = OwnedSemaphorePermit;

impl Queue {
    pub fn new(endpoint: Arc<dyn UserExchange>, timeout: Duration, at_once: usize) -> Self {
        Self {
            endpoint,
            timeout,
            failures: cache::bounded(
                BYTES_FOR_FAILURES,
                |failure: &Arc<(Problem, Instant)>| {
                    ENTRY_BYTES + failure.0.cause.len() + failure.0.fix.len()
                },
                |failure| failure.1.saturating_duration_since(Instant::now()),
            ),
            admitted: Semaphore::new(MAX_QUEUED),
            exchanging: Arc::new(Semaphore::new(at_once)),
            paused_until: Mutex::new(Instant::now()),
        }
    }

    pub async fn failure(&self, jwt: &Digest) -> Option<Problem> {
        let failure = self.failures.get(jwt).await?;
        (Instant::now() < failure.1).then(|| failure.0.clone())
    }

    pub async fn slot(&self, deadline: Instant) -> Result<Slot, Problem> {
        let overloaded = |cause: &str| {
            let fix = "Try again shortly, or raise users.max_concurrent_exchanges";
            Code::ExchangeUnavailable.because(cause, fix)
        };
        let _admitted = self.admitted.try_acquire().map_err(|_| {
            overloaded(&format!(
                "The limit of {MAX_QUEUED} users waiting for an exchange is reached"
            ))
        })?;
        // Otherwise a long queue starts every exchange too late to finish, and nobody is served.
        let latest_start = deadline - self.timeout / 4;
        match timeout_at(latest_start, self.exchanging.clone().acquire_owned()).await {
            Ok(Ok(slot)) => Ok(slot),
            _ => Err(overloaded("Too many users are waiting for an exchange")),
        }
    }

    /// For an exchange that nobody waits for.
    pub fn spare_slot(&self) -> Option<Slot> {
        self.exchanging.clone().try_acquire_owned().ok()
    }

    pub async fn exchange(
        &self,
        _slot: Slot,
        (key, jwt): (Digest, &Jwt),
        span: Option<SpanContext>,
        deadline: Instant,
    ) -> Result<AccessToken, Problem> {
        let pause = (self.paused_until.lock()).saturating_duration_since(Instant::now());
        if !pause.is_zero() {
            // Not the endpoint's own words, which may be about another user.
            let cause = "The token endpoint asked for a pause, with Retry-After";
            return Err(Code::ExchangeUnavailable
                .because(cause, "Try again then")
                .with_retry_after(Some(pause)));
        }
        let (problem, memory) = match self.endpoint.exchange(jwt, span, deadline).await {
            Ok(token) => return Ok(token),
            Err(refusal) if refusal.code == Code::ExchangeRejected => (
                (Code::UserTokenRejected.because(refusal.cause, refusal.fix))
                    .with_retry_after(refusal.retry_after),
                REFUSAL_MEMORY.max(refusal.retry_after.unwrap_or_default()),
            ),
            Err(outage) => {
                let mut paused_until = self.paused_until.lock();
                *paused_until =
                    (*paused_until).max(Instant::now() + outage.retry_after.unwrap_or_default());
                (outage, OUTAGE_MEMORY)
            }
        };
        let failure = Arc::new((problem.clone(), Instant::now() + memory));
        self.failures.insert(key, failure).await;
        Err(problem)
    }
}
