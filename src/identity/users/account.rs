//! A user's token, shared by every JWT that is known to stand for the same claims.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::clock;
use crate::base::jwt::Jwt;
use crate::base::key::{Digest, Key, hash};
use crate::identity::exchange::AccessToken;
use crate::identity::rejections::Rejections;

/// Whose an account is.
#[derive(Clone)]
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

impl Person {
    pub fn of(
        account: Digest,
        jwt: &Jwt,
        subject_claim: &str,
        jwt_expiry: Option<SystemTime>,
    ) -> Self {
        Self {
            account,
            key: key_of(jwt, subject_claim),
            subject: jwt.bounded_claim(subject_claim).map(Into::into),
            jwt_expiry,
        }
    }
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
    pub rejections: Option<Box<Rejections>>,
    /// Failed exchanges in a row, and when the next may start in the background.
    pub backoff: Option<(u32, Instant)>,
}

/// Every account that the cache or a call holds, so that there is one for each key.
#[derive(Default)]
pub struct Directory(Mutex<HashMap<Digest, Weak<Account>>>);

impl Directory {
    pub fn open(self: &Arc<Self>, key: Digest, person: impl FnOnce() -> Person) -> Arc<Account> {
        let known = self.0.lock().get(&key).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let account = Arc::new(Account {
                person: person(),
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
        let mut accounts = self.directory.0.lock();
        if accounts
            .get(&self.person.account)
            .is_some_and(|known| known.strong_count() == 0)
        {
            accounts.remove(&self.person.account);
        }
    }
}

impl Account {
    pub fn token(&self) -> Option<Arc<AccessToken>> {
        self.state
            .lock()
            .token
            .clone()
            .filter(|token| token.is_usable())
    }

    /// How long a call with a JWT could still be served from it.
    pub fn worth_keeping_for(&self) -> Duration {
        let token_left = self.token().map(|token| token.usable_for());
        token_left
            .unwrap_or_default()
            .min(clock::until(self.person.jwt_expiry))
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
    hash(
        [&b"claims"[..], &key_of(jwt, subject_claim).0]
            .into_iter()
            .chain(parts),
    )
}

fn key_of(jwt: &Jwt, subject_claim: &str) -> Key {
    let issuer = jwt.issuer().unwrap_or_default().trim_end_matches('/');
    let subject = jwt.claim(subject_claim);
    let parts = [issuer].into_iter().chain(subject.as_deref());
    Key::of(parts.map(str::as_bytes))
}
