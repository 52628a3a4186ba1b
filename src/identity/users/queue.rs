//! Users' exchanges: a bounded number at once, with failures remembered for a moment.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use moka::future::Cache;
use moka::policy::EvictionPolicy;
use opentelemetry::trace::SpanContext;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::base::jwt::Jwt;
use crate::base::key::Digest;
use crate::base::problem::{Code, Problem};
use crate::base::rate_limit::RateLimit;
use crate::identity::exchange::{AccessToken, Exchanger, Identity};

const MAX_QUEUED: usize = 2048;
const BYTES_FOR_FAILURES: u64 = 512 * 1024;
/// The cache's own share of an entry.
const ENTRY_BYTES: usize = 512;
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);
const OUTAGE_MEMORY: Duration = Duration::from_secs(1);
/// Suspect JWTs pause after this many failures. With those under way, a burst stays under 20.
const SUSPECTS_FAILED: u32 = 10;
const SUSPECTS_AT_ONCE: usize = 8;
const SUSPECTS_PAUSE: Duration = Duration::from_secs(10);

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
        self.attempt(jwt, Identity::User(span), deadline).await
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
    /// Forged JWTs must not bring that on, so suspect ones share a small allowance.
    suspects: Arc<Semaphore>,
    suspects_failed: Mutex<RateLimit>,
    suspects_paused_until: Mutex<Instant>,
}

/// The right to one exchange.
pub struct Slot {
    _place: OwnedSemaphorePermit,
    suspect: Option<OwnedSemaphorePermit>,
}

impl Queue {
    pub fn new(endpoint: Arc<dyn UserExchange>, timeout: Duration, at_once: usize) -> Self {
        let weigh = |_: &Digest, failure: &Arc<(Problem, Instant)>| {
            (ENTRY_BYTES + failure.0.cause.len() + failure.0.fix.len()) as u32
        };
        Self {
            endpoint,
            timeout,
            failures: Cache::builder()
                .max_capacity(BYTES_FOR_FAILURES)
                .weigher(weigh)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            admitted: Semaphore::new(MAX_QUEUED),
            exchanging: Arc::new(Semaphore::new(at_once)),
            paused_until: Mutex::new(Instant::now()),
            suspects: Arc::new(Semaphore::new(SUSPECTS_AT_ONCE)),
            suspects_failed: Mutex::new(RateLimit::new(SUSPECTS_FAILED, SUSPECTS_PAUSE)),
            suspects_paused_until: Mutex::new(Instant::now()),
        }
    }

    pub async fn failure(&self, jwt: &Digest) -> Option<Problem> {
        let failure = self.failures.get(jwt).await?;
        (Instant::now() < failure.1).then(|| failure.0.clone())
    }

    pub async fn slot(&self, is_suspect: bool, deadline: Instant) -> Result<Slot, Problem> {
        let overloaded = || {
            let fix = "Try again shortly, or raise users.max_concurrent_exchanges";
            Code::ExchangeUnavailable.because("Too many users are waiting for an exchange", fix)
        };
        let wait_for = async |places: &Arc<Semaphore>| {
            // Otherwise a long queue starts every exchange too late to finish, and serves nobody.
            let place = timeout_at(deadline - self.timeout / 4, places.clone().acquire_owned());
            place.await.ok().and_then(Result::ok).ok_or_else(overloaded)
        };
        let mut suspect = None;
        if is_suspect {
            suspect = Some(wait_for(&self.suspects).await?);
            let cause = "None of its issuer's keys verifies the JWT, and too many exchanges of \
                         such JWTs have just failed";
            let fix = "Send a JWT that the issuer has signed, or try again shortly";
            check_pause(&self.suspects_paused_until, cause, fix)?;
        }
        let _admitted = self.admitted.try_acquire().map_err(|_| overloaded())?;
        let _place = wait_for(&self.exchanging).await?;
        Ok(Slot { _place, suspect })
    }

    /// For an exchange that nobody waits for.
    pub fn spare_slot(&self) -> Option<Slot> {
        Some(Slot {
            _place: self.exchanging.clone().try_acquire_owned().ok()?,
            suspect: None,
        })
    }

    pub async fn exchange(
        &self,
        slot: Slot,
        (key, jwt): (Digest, &Jwt),
        span: Option<SpanContext>,
        deadline: Instant,
    ) -> Result<AccessToken, Problem> {
        // Not the endpoint's own words, which may be about another user.
        let cause = "The token endpoint asked for a pause, with Retry-After";
        check_pause(&self.paused_until, cause, "Try again then")?;
        let mut problem = match self.endpoint.exchange(jwt, span, deadline).await {
            Ok(token) => return Ok(token),
            Err(problem) => problem,
        };
        let (now, wait) = (Instant::now(), problem.retry_after);
        if slot.suspect.is_some() && !self.suspects_failed.lock().try_spend() {
            *self.suspects_paused_until.lock() = now + SUSPECTS_PAUSE;
        }
        let memory = if problem.code == Code::ExchangeRejected {
            problem = Code::UserTokenRejected.because(problem.cause, problem.fix);
            problem.retry_after = wait;
            REFUSAL_MEMORY.max(wait.unwrap_or_default())
        } else {
            let mut paused_until = self.paused_until.lock();
            *paused_until = (*paused_until).max(now + wait.unwrap_or_default());
            OUTAGE_MEMORY
        };
        let failure = Arc::new((problem.clone(), now + memory));
        self.failures.insert(key, failure).await;
        Err(problem)
    }
}

fn check_pause(until: &Mutex<Instant>, cause: &str, fix: &str) -> Result<(), Problem> {
    let left = *until.lock() - Instant::now();
    if left.is_zero() {
        return Ok(());
    }
    let problem = Code::ExchangeUnavailable.because(cause, fix);
    Err(problem.with_retry_after(Some(left)))
}
