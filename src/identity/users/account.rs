//! A user's token, shared by every JWT that is known to stand for the same claims.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant as Now, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::clock;
use crate::base::jwt::Jwt;
use crate::base::key::{Digest, Key, hash};
use crate::identity::exchange::AccessToken;
use crate::identity::rejections::Rejections;

/// What the cache may take for each of `users.max_cached`.
pub const BYTES_PER_USER: usize = 1024;
/// An account and its entry in the cache, less its token and its subject.
const OWN_BYTES: usize = 880;

/// Whose an account is.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Person {
    /// A hash of a whole JWT, whose claims prove nothing until an exchange has accepted it; or of
    /// the claims of one that is verified.
    pub account: Digest,
    /// Of the issuer and the subject.
    pub key: Key,
    /// As the trail has it.
    pub subject: Option<Box<str>>,
    /// The end of the one JWT that the account serves, unless it serves any that is verified.
    pub jwt_expiry: Option<SystemTime>,
}

pub struct Account {
    pub person: Person,
    pub state: Mutex<State>,
    /// Held during an exchange, so that the calls behind it find its result.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    directory: Arc<Directory>,
}

#[derive(Default)]
pub struct State {
    pub token: Option<Arc<AccessToken>>,
    /// Each user has their own, so that one's 401s cost nobody else a renewal.
    pub rejections: Rejections,
    pub last_exchange_ended: Option<Instant>,
}

/// Every account that the cache or a call holds, so that there is one for each key.
#[derive(Default)]
pub struct Directory(Mutex<HashMap<Digest, Weak<Account>>>);

impl Directory {
    pub fn open(self: &Arc<Self>, person: &Person) -> Arc<Account> {
        let key = person.account;
        let known = self.0.lock().get(&key).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let account = Arc::new(Account {
                person: person.clone(),
                state: Mutex::default(),
                turn: Arc::default(),
                directory: self.clone(),
            });
            self.0.lock().insert(key, Arc::downgrade(&account));
            account
        })
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let (mut accounts, key) = (self.directory.0.lock(), &self.person.account);
        if accounts.get(key).is_some_and(|own| own.strong_count() == 0) {
            accounts.remove(key);
        }
    }
}

impl Account {
    pub fn token(&self) -> Option<Arc<AccessToken>> {
        let token = self.state.lock().token.clone();
        token.filter(|token| token.is_usable())
    }

    /// In the cache, where a large one counts as several.
    pub fn bytes(&self) -> u32 {
        let token = self.token().map_or(0, |token| token.bearer.header().len());
        let subject = self.person.subject.as_deref().map_or(0, str::len);
        (OWN_BYTES + token + 2 * subject).max(BYTES_PER_USER) as u32
    }
}

/// Keeps an account in the cache for as long as a call with a JWT could be served from it.
pub struct WhileOfUse;

impl moka::Expiry<Digest, Arc<Account>> for WhileOfUse {
    fn expire_after_create(&self, _: &Digest, account: &Arc<Account>, _: Now) -> Option<Duration> {
        let token_left = account.token().map(|token| token.usable_for());
        let jwt_left = clock::until(account.person.jwt_expiry);
        Some(token_left.unwrap_or_default().min(jwt_left))
    }

    fn expire_after_update(
        &self,
        key: &Digest,
        account: &Arc<Account>,
        now: Now,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, account, now)
    }
}

/// The same for JWTs that differ only in their times and ids. Swirls' roles can match any claim.
pub fn claims_key(jwt: &Jwt, subject_claim: &str) -> Digest {
    let mut claims: Vec<_> = jwt.lasting_claims().collect();
    // Stable, so that a name that is repeated keeps its order.
    claims.sort_by(|(one, _), (other, _)| one.cmp(other));
    let parts = claims
        .iter()
        .flat_map(|(name, value)| [name.as_bytes(), value.raw().as_bytes()]);
    let user = key_of(jwt, subject_claim);
    hash([&b"claims"[..], &user.0].into_iter().chain(parts))
}

pub fn key_of(jwt: &Jwt, subject_claim: &str) -> Key {
    let issuer = jwt.issuer().unwrap_or_default().trim_end_matches('/');
    let subject = jwt.claim(subject_claim);
    let parts = [issuer].into_iter().chain(subject.as_deref());
    Key::of(parts.map(str::as_bytes))
}
