//! A cache that is bounded in bytes, and whose entries each say how long they last.

use std::time::{Duration, Instant};

use moka::future::Cache;
use moka::policy::EvictionPolicy;

use crate::base::key::Digest;

/// Least recently used, since moka's default would turn a new user away from a full cache.
pub fn bounded<V: Clone + Send + Sync + 'static>(
    bytes: usize,
    weight: fn(&V) -> usize,
    life: fn(&V) -> Duration,
) -> Cache<Digest, V> {
    Cache::builder()
        .max_capacity(bytes as u64)
        .weigher(move |_, value| weight(value).try_into().unwrap_or(u32::MAX))
        .eviction_policy(EvictionPolicy::lru())
        .expire_after(Life(life))
        .build()
}

struct Life<V>(fn(&V) -> Duration);

impl<V> moka::Expiry<Digest, V> for Life<V> {
    fn expire_after_create(&self, _: &Digest, value: &V, _: Instant) -> Option<Duration> {
        Some(self.0(value))
    }

    fn expire_after_update(
        &self,
        key: &Digest,
        value: &V,
        now: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, value, now)
    }
}
