//! Verifies users' JWTs with keys that it keeps fresh. It refuses none: the exchange does.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use jsonwebtoken::Algorithm;
use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::account::claims_key;
use super::issuers::named;
use super::keys::KeySet;
use crate::base::clock;
use crate::base::jwt::Jwt;
use crate::base::key::Digest;
use crate::config::Settings;
use crate::identity::exchange::same_issuer;

const REFRESH_EVERY: Duration = Duration::from_secs(600);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const FETCH_AT_MOST_EVERY: Duration = Duration::from_secs(30);
/// Through an outage of the key set. A key that was withdrawn meanwhile counts no longer than this.
const TRUSTED_FOR: Duration = Duration::from_secs(3600);
/// About 2 MiB of them.
const MAX_VERIFIED: u64 = 5000;

pub struct Verifier {
    issuers: Vec<Issuer>,
    subject_claim: String,
    /// By the hash of a JWT, so that it is verified once for each fetch of keys.
    verified: Cache<Digest, Verified>,
}

struct Issuer {
    name: String,
    keys: ArcSwapOption<KeySet>,
    met_unknown_key: Notify,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Verified(Verified),
    /// Its issuer has keys, and none of them signed it.
    Suspect,
    Unknown,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Verified {
    pub claims: Digest,
    pub expiry: SystemTime,
}

impl Verifier {
    pub fn new(settings: &Settings) -> Self {
        let issuers = named(&settings.users.issuers).filter(|_| settings.users.verify);
        let issuers = issuers.map(|name| Issuer {
            name: name.clone(),
            keys: ArcSwapOption::empty(),
            met_unknown_key: Notify::new(),
        });
        Self {
            issuers: issuers.collect(),
            subject_claim: settings.audit.subject_claim.clone(),
            verified: Cache::builder()
                .max_capacity(MAX_VERIFIED)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        }
    }

    pub async fn recall(&self, jwt: &Digest) -> Option<Verified> {
        let known = self.verified.get(jwt).await;
        known.filter(|known| known.expiry > clock::wall())
    }

    pub async fn verify(&self, key: Digest, jwt: &Jwt) -> Verdict {
        let is_its = |issuer: &&Issuer| same_issuer(&issuer.name, jwt.issuer().unwrap_or_default());
        let issuer = self.issuers.iter().find(is_its);
        let keys = issuer.and_then(|issuer| issuer.keys.load_full());
        let Some((issuer, keys)) = issuer.zip(keys) else {
            return Verdict::Unknown;
        };
        let algorithm = algorithm(jwt);
        if !algorithm.is_some_and(|algorithm| keys.verifies(jwt, algorithm)) {
            if algorithm.is_some() && jwt.key_id().is_none_or(|id| !keys.has_key(&id)) {
                issuer.met_unknown_key.notify_one();
            }
            return match keys.is_empty() {
                true => Verdict::Unknown,
                false => Verdict::Suspect,
            };
        }
        let Some(expiry) = valid_until(jwt) else {
            return Verdict::Unknown;
        };
        let claims = claims_key(jwt, &self.subject_claim);
        self.verified.insert(key, Verified { claims, expiry }).await;
        Verdict::Verified(Verified { claims, expiry })
    }

    /// The background task. `fetch` gets an issuer's keys, or says why not. It never returns.
    pub async fn keep_fresh<F>(&self, fetch: impl Fn(String) -> F)
    where
        F: Future<Output = Result<KeySet, String>>,
    {
        let following = self.issuers.iter().map(|one| self.follow(one, &fetch));
        join_all(following).await;
        std::future::pending().await
    }

    async fn follow<F>(&self, issuer: &Issuer, fetch: &impl Fn(String) -> F)
    where
        F: Future<Output = Result<KeySet, String>>,
    {
        let (mut fetched_at, mut is_failing) = (Instant::now(), false);
        let mut was_asked = false;
        // Shorter only until the first keys come, since the network may start after the proxy.
        let mut pause = FIRST_RETRY;
        loop {
            match fetch(issuer.name.clone()).await {
                Ok(keys) => {
                    self.replace(issuer, Some(keys));
                    (fetched_at, is_failing, pause) = (Instant::now(), false, FETCH_AT_MOST_EVERY);
                    tracing::debug!(issuer = issuer.name, "got the issuer's keys");
                }
                Err(why) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(
                            issuer = issuer.name,
                            "Cannot get the issuer's keys: {why}. A JWT that can't be verified costs \
                             an exchange; if the issuer publishes no keys, set users.verify = false."
                        );
                    }
                    if fetched_at.elapsed() >= TRUSTED_FOR {
                        self.replace(issuer, None);
                    }
                }
            }
            if is_failing || was_asked {
                sleep(pause).await;
                pause = (2 * pause).min(FETCH_AT_MOST_EVERY);
            }
            let asked = timeout(REFRESH_EVERY, issuer.met_unknown_key.notified());
            was_asked = !is_failing && asked.await.is_ok();
        }
    }

    fn replace(&self, issuer: &Issuer, keys: Option<KeySet>) {
        // A key may have been withdrawn.
        if issuer.keys.swap(keys.map(Arc::new)).is_some() {
            self.verified.invalidate_all();
        }
    }
}

/// Whether a good signature is all that it takes to verify it.
pub fn is_verifiable(jwt: &Jwt) -> bool {
    algorithm(jwt).is_some() && valid_until(jwt).is_some()
}

fn algorithm(jwt: &Jwt) -> Option<Algorithm> {
    match &*jwt.algorithm() {
        "RS256" => Some(Algorithm::RS256),
        "ES256" => Some(Algorithm::ES256),
        _ => None,
    }
}

/// `None` unless it has one `exp` that is ahead, no `nbf` that is, and no extension to obey.
fn valid_until(jwt: &Jwt) -> Option<SystemTime> {
    let now = clock::wall();
    let mut expiry = None;
    for (name, value) in jwt.claims() {
        let time = || value.raw().parse().ok().map(clock::from_unix);
        match &*name {
            "exp" if expiry.replace(time()?).is_some() => return None,
            "nbf" if time()? > now => return None,
            _ => {}
        }
    }
    expiry.filter(|expiry| *expiry > now && jwt.header().get("crit").is_none())
}
