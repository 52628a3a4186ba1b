//! Users' tokens: exchanged on demand, renewed in the background, and kept in a bounded cache.

mod account;
mod issuers;
mod keys;
mod queue;
mod verifier;
mod voucher;

use std::sync::Arc;

use http::HeaderValue;
use moka::future::Cache;
use moka::policy::EvictionPolicy;
use opentelemetry::trace::SpanContext;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use account::{Account, BYTES_PER_USER, Directory, Person, WhileOfUse};
pub use issuers::{check_issuer, is_listed};
pub use keys::KeySet;
pub use queue::UserExchange;
use queue::{Queue, Slot};
use verifier::Verdict;
pub use verifier::{Verifier, is_verifiable};
use voucher::Credential;
pub use voucher::Voucher;

use super::credential::jwt_in;
use super::rejections::Route;
use super::schedule::{self, GRACE, timed_out};
use crate::base::clock;
use crate::base::jwt::{Flaw, Jwt};
use crate::base::key::{Digest, Key, hash};
use crate::base::problem::{Code, Problem};
use crate::base::secret::looks_like_token;
use crate::config::Settings;
use crate::identity::exchange::AccessToken;

/// How often a renewal that nobody waits for is tried again: every 30 s for Swirls' tokens.
const TRIES_IN_A_LIFE: u32 = 30;

/// A JWT that a call or a voucher has brought, and the account that it leads to.
pub struct User {
    account: Arc<Account>,
    credential: Credential,
    is_suspect: bool,
    span: Option<SpanContext>,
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
        let at_once = users.max_concurrent_exchanges;
        Self {
            issuers: users.issuers.clone(),
            subject_claim: settings.audit.subject_claim.clone(),
            verifier: Verifier::new(settings),
            queue: Queue::new(endpoint, settings.exchange.timeout, at_once),
            directory: Arc::default(),
            // Least recently used, since moka's default would turn a new user away when it is full.
            recent: Cache::builder()
                .max_capacity((users.max_cached * BYTES_PER_USER) as u64)
                .weigher(|_, account: &Arc<Account>| account.bytes())
                .eviction_policy(EvictionPolicy::lru())
                .expire_after(WhileOfUse)
                .build(),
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
        let account = verified.map_or(key, |known| known.claims);
        let (account, verdict) = match self.recent.get(&account).await {
            Some(account) if !clock::until(account.person.jwt_expiry).is_zero() => (
                account,
                verified.map_or(Verdict::Unknown, Verdict::Verified),
            ),
            _ => Box::pin(self.meet(key, text)).await?,
        };
        let credential = Credential {
            key,
            text: text.clone(),
            expiry: match verdict {
                Verdict::Verified(known) => Some(known.expiry),
                _ => account.person.jwt_expiry,
            },
            is_verified: matches!(verdict, Verdict::Verified(_)),
        };
        Ok(User {
            account,
            credential,
            is_suspect: verdict == Verdict::Suspect,
            span: span.cloned(),
        })
    }

    async fn meet(
        &self,
        key: Digest,
        text: &HeaderValue,
    ) -> Result<(Arc<Account>, Verdict), Problem> {
        let jwt = self.inspect(text)?;
        let verdict = self.verifier.verify(key, &jwt).await;
        let (account, jwt_expiry) = match verdict {
            Verdict::Verified(known) => (known.claims, None),
            _ => (key, jwt.expires_at()),
        };
        // So that a user whose JWTs are all new counts as recently used.
        self.recent.get(&account).await;
        let person = Person {
            account,
            key: account::key_of(&jwt, &self.subject_claim),
            subject: jwt.bounded_claim(&self.subject_claim).map(Into::into),
            jwt_expiry,
        };
        Ok((self.directory.open(&person), verdict))
    }

    /// It takes the voucher's token if the cache has let the user go, or another proxy has renewed it.
    pub async fn resume(&self, voucher: &Voucher, span: Option<&SpanContext>) -> User {
        let Voucher { person, token, .. } = voucher;
        let account = self.directory.open(person);
        if (account.token()).is_none_or(|own| own.born.wall < token.born.wall) && token.is_usable()
        {
            account.state.lock().token = Some(token.clone());
            self.recent.insert(person.account, account.clone()).await;
        }
        User {
            account,
            credential: voucher.credential.clone(),
            is_suspect: false,
            span: span.cloned(),
        }
    }

    /// What a JWT says of itself, even if it is of no use.
    pub fn claimed_subject(&self, text: &HeaderValue) -> Option<String> {
        let jwt = Jwt::parse(jwt_in(text)).ok()?;
        jwt.bounded_claim(&self.subject_claim)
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
                && user.account.state.lock().rejections.try_renew(route)
        };
        let renewed = self.renew(user, |token| !is_newer(token) && may_renew());
        renewed.await.ok().filter(|token| is_newer(token))
    }

    pub fn mute(&self, user: &User, route: Route) {
        user.account.state.lock().rejections.mute(route);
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
            let slot = self.queue.slot(user.is_suspect, deadline).await?;
            let exchange = self.spawn_exchange(user, turn, slot, deadline)?;
            (exchange.await).unwrap_or_else(|_| Err(timed_out(self.queue.timeout)))
        };
        (timeout_at(deadline + GRACE, renewed).await)
            .unwrap_or_else(|_| Err(timed_out(self.queue.timeout)))
    }

    fn renew_in_background(self: &Arc<Self>, user: &User, token: &AccessToken) {
        let (account, credential) = (&user.account, &user.credential);
        let jwt_left = clock::until(credential.expiry);
        // A token that outlasts its one JWT has nobody to be renewed for.
        let is_of_use =
            jwt_left > token.usable_for() || (credential.is_verified && !jwt_left.is_zero());
        let last_try = account.state.lock().last_exchange_ended;
        if is_of_use
            && last_try.is_none_or(|ended| ended.elapsed() > token.life / TRIES_IN_A_LIFE)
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
                .await;
            account.state.lock().last_exchange_ended = Some(Instant::now());
            let token = Arc::new(outcome?);
            account.state.lock().token = Some(token.clone());
            users.recent.insert(account.person.account, account).await;
            drop(turn);
            Ok(token)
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
