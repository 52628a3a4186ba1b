//! Black-box tests of the shared ledger: several proxies on one real store. `run` runs them.

mod access;
mod again;
mod apart;
mod exact;
mod expiry;
mod failover;
mod kills;
mod outages;
mod reports;
mod restarts;
mod rig;
mod rotation;
mod seals;
mod settings;
mod sharing;
mod sizes;
mod stored;
#[expect(dead_code, unused_imports, reason = "tests/proxy uses the rest")]
#[path = "../proxy/support/mod.rs"]
mod support;
mod trees;
mod trips;
