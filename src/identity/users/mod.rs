//! Users' tokens: exchanged on demand, renewed in the background, and kept in a bounded cache.

mod account;
mod cache;
mod issuers;
mod keys;
mod queue;
mod verifier;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderValue;
use moka::future::Cache;
use opentelemetry::trace::SpanContext;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use account::{Account, Directory, Person};
pub use issuers::{check_issuer, is_listed};
pub use keys::KeySet;
pub use queue::UserExchange;
use queue::{Queue, Slot};
pub use verifier::{Verifier, is_verifiable};

use super::credential::jwt_in;
use super::rejections::{Rejections, Route};
use super::schedule::{self, GRACE, timed_out};
use crate::base::clock;
use crate::base::jwt::{Flaw, Jwt};
use crate::base::key::{Digest, Key, hash};
use crate::base::problem::{Code, Problem};
use crate::base::secret::looks_like_token;
use crate::config::Settings;
use crate::identity::exchange::AccessToken;

/// What the cache may take for each of `users.max_cached`. A larger entry counts as several.
const BYTES_PER_USER: usize = 1024;
/// An account and its entry in the cache, less its token and its subject.
const ACCOUNT_BYTES: usize = 800;
const MUTED_ROUTES: usize = 4;

/// A JWT that a call or a voucher has brought, and the account that it leads to.
pub struct User {
    account: Arc<Account>,
    credential: Credential,
    span: Option<SpanContext>,
}

#[derive(Clone)]
struct Credential {
    key: Digest,
    text: HeaderValue,
    expiry: Option<SystemTime>,
    is_verified: bool,
}

/// All that it takes to act for a user later, as plain data.
pub struct Voucher {
    pub person: Person,
    credential: Credential,
    pub token: Arc<AccessToken>,
}

impl User {
    pub fn key(&self) -> Key {
        self.account.person.key
    }

    pub fn subject(&self) -> Option<&str> {
        self.account.person.subject.as_deref()
    }

    /// Whether its subject is more than what the JWT says of itself.
    pub fn is_proven(&self) -> bool {
        self.credential.is_verified || self.account.state.lock().token.is_some()
    }

    /// `token` shows that the token endpoint has accepted the user.
    pub fn voucher(&self, token: Arc<AccessToken>) -> Voucher {
        Voucher {
            person: self.account.person.clone(),
            credential: self.credential.clone(),
            token,
        }
    }
}

impl Voucher {
    pub fn has_same_jwt(&self, other: &Self) -> bool {
        self.credential.key == other.credential.key
    }

    /// For how long it gives a token: its own, or one that its JWT is traded for.
    pub fn lasts_for(&self) -> Duration {
        (self.token.usable_for()).max(clock::until(self.credential.expiry))
    }

    pub fn bytes(&self) -> usize {
        let subject = self.person.subject.as_deref().map_or(0, str::len);
        let texts = self.credential.text.len() + self.token.bearer.header().len() + 2 * subject;
        size_of::<Self>() + size_of::<AccessToken>() + texts
    }
}

pub struct Users {
    issuers: Vec<String>,
    subject_claim: String,
    pub verifier: Verifier,
    queue: Queue,
    directory: Arc<Directory>,
    /// Only accounts that have had a token.
    recent: Cache<Digest, Arc<Account>>,
}

impl Users {
    pub fn new(settings: &Settings, endpoint: Arc<dyn UserExchange>) -> Self {
        let users = &settings.users;
        let weight = |account: &Arc<Account>| {
            let token = account
                .token()
                .map_or(0, |token| token.bearer.header().len());
            let subject = account.person.subject.as_deref().map_or(0, str::len);
            (ACCOUNT_BYTES + token + 2 * subject).max(BYTES_PER_USER)
        };
        let bytes = users.max_cached * BYTES_PER_USER;
        Self {
            issuers: users.issuers.clone(),
            subject_claim: settings.audit.subject_claim.clone(),
            verifier: Verifier::new(settings),
            queue: Queue::new(
                endpoint,
                settings.exchange.timeout,
                users.max_concurrent_exchanges,
            ),
            directory: Arc::default(),
            recent: cache::bounded(bytes, weight, |account| account.worth_keeping_for()),
        }
    }

    /// It never waits for the network.
    pub async fn identify(
        &self,
        text: &HeaderValue,
        span: Option<&SpanContext>,
    ) -> Result<User, Problem> {
        let key = hash([jwt_in(text).as_bytes()]);
        let verified = self.verifier.recall(&key).await;
        let known = self
            .recent
            .get(verified.as_ref().map_or(&key, |known| &known.claims))
            .await;
        let (account, expiry, is_verified) = match (known, verified) {
            (Some(account), Some(known)) => (account, Some(known.expiry), true),
            (Some(account), None) if !clock::until(account.person.jwt_expiry).is_zero() => {
                let expiry = account.person.jwt_expiry;
                (account, expiry, false)
            }
            _ => Box::pin(self.meet(key, text)).await?,
        };
        let text = text.clone();
        Ok(User {
            account,
            credential: Credential {
                key,
                text,
                expiry,
                is_verified,
            },
            span: span.cloned(),
        })
    }

    async fn meet(
        &self,
        key: Digest,
        text: &HeaderValue,
    ) -> Result<(Arc<Account>, Option<SystemTime>, bool), Problem> {
        let jwt = self.inspect(text)?;
        let (claim, expiry) = (&self.subject_claim, jwt.expires_at());
        let claims = || account::claims_key(&jwt, claim);
        let Some(claims) = self.verifier.verify(key, &jwt, claims).await else {
            let person = || Person::of(key, &jwt, claim, expiry);
            return Ok((self.directory.open(key, person), expiry, false));
        };
        let account = (self.directory).open(claims, || Person::of(claims, &jwt, claim, None));
        // The look-up marks it as used. Only a call may have kept it, and that may end.
        if self.recent.get(&claims).await.is_none() && account.token().is_some() {
            self.recent.insert(claims, account.clone()).await;
        }
        Ok((account, expiry, true))
    }

    /// The cache may have let the user go, and then takes the voucher's token back.
    pub async fn resume(&self, voucher: &Voucher, span: Option<&SpanContext>) -> User {
        let Voucher { person, token, .. } = voucher;
        let account = self.directory.open(person.account, || person.clone());
        if account.token().is_none() && token.is_usable() {
            account.state.lock().token = Some(token.clone());
            self.recent.insert(person.account, account.clone()).await;
        }
        User {
            account,
            credential: voucher.credential.clone(),
            span: span.cloned(),
        }
    }

    /// What a JWT says of itself, even if it is of no use.
    pub fn claimed_subject(&self, text: &HeaderValue) -> Option<String> {
        Jwt::parse(jwt_in(text))
            .ok()?
            .bounded_claim(&self.subject_claim)
    }

    pub async fn token(self: &Arc<Self>, user: &User) -> Result<Arc<AccessToken>, Problem> {
        let Some(token) = user.account.token() else {
            return Box::pin(self.renew(user, |_| false)).await;
        };
        // Any byte of a hash will do for jitter.
        let jitter = f64::from(user.account.person.account[0]) / 255.0;
        if token.born.age() > schedule::renewal_age(token.life, jitter) {
            self.renew_in_background(user, &token);
        }
        Ok(token)
    }

    /// A token to replay with, after the upstream said 401 to `rejected`.
    pub async fn replacement(
        self: &Arc<Self>,
        user: &User,
        rejected: &AccessToken,
        route: Route,
    ) -> Option<Arc<AccessToken>> {
        let is_newer = |token: &AccessToken| token.exchange_id != rejected.exchange_id;
        // A grant whose JWT has expired must leave the budget to the JWT that extends it.
        let may_renew = || {
            !clock::until(user.credential.expiry).is_zero()
                && with_rejections(&user.account, |rejections| rejections.try_renew(route))
        };
        let renewed = self
            .renew(user, |token| !is_newer(token) && may_renew())
            .await;
        renewed.ok().filter(|token| is_newer(token))
    }

    pub fn mute(&self, user: &User, route: Route) {
        with_rejections(&user.account, |rejections| rejections.mute(route));
    }

    pub async fn cached(&self) -> u64 {
        self.recent.run_pending_tasks().await;
        self.recent.entry_count()
    }

    /// One user's calls take turns here, so the first exchanges and the rest find its result.
    async fn renew(
        self: &Arc<Self>,
        user: &User,
        should_replace: impl FnOnce(&AccessToken) -> bool,
    ) -> Result<Arc<AccessToken>, Problem> {
        let deadline = Instant::now() + self.queue.timeout;
        let renewed = async {
            let turn = user.account.turn.clone().lock_owned().await;
            let failure = self.queue.failure(&user.credential.key).await;
            match (user.account.token(), failure) {
                (Some(token), failure) if failure.is_some() || !should_replace(&token) => {
                    return Ok(token);
                }
                (None, Some(failure)) => return Err(failure),
                _ => {}
            }
            // Read only now, since many calls may be waiting and each JWT may be large.
            let slot = self.queue.slot(deadline).await?;
            let exchange = self.spawn_exchange(user, turn, slot, deadline)?;
            (exchange.await).unwrap_or_else(|_| Err(timed_out(self.queue.timeout)))
        };
        (timeout_at(deadline + GRACE, renewed).await)
            .unwrap_or_else(|_| Err(timed_out(self.queue.timeout)))
    }

    fn renew_in_background(self: &Arc<Self>, user: &User, token: &AccessToken) {
        let User {
            account,
            credential,
            ..
        } = user;
        let jwt_left = clock::until(credential.expiry);
        // A token that outlasts its one JWT has nobody to be renewed for.
        let is_of_use =
            jwt_left > token.usable_for() || (credential.is_verified && !jwt_left.is_zero());
        let backoff = account.state.lock().backoff;
        if is_of_use
            && backoff.is_none_or(|(_, until)| until <= Instant::now())
            && let Ok(turn) = account.turn.clone().try_lock_owned()
            && let Some(slot) = self.queue.spare_slot()
        {
            _ = self.spawn_exchange(user, turn, slot, Instant::now() + self.queue.timeout);
        }
    }

    /// A task of its own, so that its result is kept even if the call that asked has gone.
    fn spawn_exchange(
        self: &Arc<Self>,
        user: &User,
        turn: OwnedMutexGuard<()>,
        slot: Slot,
        deadline: Instant,
    ) -> Result<JoinHandle<Result<Arc<AccessToken>, Problem>>, Problem> {
        let (key, jwt) = (user.credential.key, self.inspect(&user.credential.text)?);
        let (users, account, span) = (self.clone(), user.account.clone(), user.span.clone());
        Ok(tokio::spawn(async move {
            let outcome = users
                .queue
                .exchange(slot, (key, &jwt), span, deadline)
                .await
                .map(Arc::new);
            note(&account, &outcome);
            if outcome.is_ok() {
                users.recent.insert(account.person.account, account).await;
            }
            drop(turn);
            outcome
        }))
    }

    fn inspect(&self, text: &HeaderValue) -> Result<Jwt, Problem> {
        let text = jwt_in(text);
        let jwt = Jwt::parse(text).and_then(|jwt| jwt.check(None).map(|()| jwt));
        let is_damaged_jwt = text.starts_with("eyJ");
        let jwt = jwt.map_err(|flaw| match flaw {
            Flaw::Expired(_) => flaw.problem(Code::UserTokenExpired, "The user's JWT"),
            Flaw::NotAJwt | Flaw::ApiKey if looks_like_token(text) && !is_damaged_jwt => Problem {
                fix: "If it is a Swirls access token that the SDK got for itself, set the SDK's \
                      tokenUrl to this proxy's /.swirls-proxy/token. Otherwise supply a JWT from \
                      your identity provider"
                    .to_owned(),
                ..flaw.problem(Code::UserTokenRejected, "The user's JWT")
            },
            _ => flaw.problem(Code::UserTokenRejected, "The user's JWT"),
        })?;
        check_issuer(&jwt, &self.issuers)?;
        Ok(jwt)
    }
}

fn note(account: &Account, outcome: &Result<Arc<AccessToken>, Problem>) {
    let usable_for = account.token().map(|token| token.usable_for());
    let mut state = account.state.lock();
    match outcome {
        Ok(token) => (state.token, state.backoff) = (Some(token.clone()), None),
        Err(problem) => {
            let failures = state
                .backoff
                .map_or(1, |(failures, _)| failures.saturating_add(1));
            let delay = schedule::retry_delay(failures, usable_for, fastrand::f64());
            let delay: Duration = delay.max(problem.retry_after.unwrap_or_default());
            state.backoff = Some((failures, Instant::now() + delay));
        }
    }
}

fn with_rejections<T>(account: &Account, work: impl FnOnce(&mut Rejections) -> T) -> T {
    let rejections = &mut account.state.lock().rejections;
    work(rejections.get_or_insert_with(|| Rejections::muting(MUTED_ROUTES).into()))
}
