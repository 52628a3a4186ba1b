//! This proxy's compiled copies of the grants that are in use. The store is asked each time all the
//! same, and sends only what differs.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::records::{Keys, value_place};
use super::seal::Seal;
use crate::base::key::Key;
use crate::base::problem::Problem;
use crate::base::shares::{self, Lease, Use};
use crate::identity::Voucher;
use crate::ledger::grant::{Ended, Grant, OpenGrant, Term};
use crate::ledger::remembered::VALUE_BYTES;

/// One grant of a chain: its key, the digest of its sealed texts, those texts if they differ, its
/// unsettled runs, the numbers between which its new values lie, and those.
pub type Row = (Key, String, Vec<String>, u32, (u64, u64), Vec<Told>);
/// Its name's place among the grant's, and its sealed text.
pub type Told = (usize, String);

#[derive(Default)]
pub struct Copies(HashMap<Key, Copy>);

struct Copy {
    grant: Arc<Grant>,
    compiled_from: Key,
    tree: Seal,
    /// Only a root has one.
    voucher: Option<Arc<Voucher>>,
    digest: String,
    /// The number of its newest value.
    seen: u64,
    confirmed: Option<(u64, Term)>,
    used: Instant,
    /// There while a call is open.
    watched: Weak<Mutex<Term>>,
    _lease: Lease,
}

impl Copies {
    /// What there is of that grant's chain, which stays for as long as the grant is held.
    pub fn of_chain(&self, key: Key) -> (Option<Arc<Grant>>, Value) {
        let grant = self.grant(key);
        let chain = grant.iter().flat_map(|grant| grant.chain());
        let copies = chain.filter_map(|grant| self.0.get(&grant.key));
        let held = copies.map(|copy| (copy.grant.key.to_string(), json!([copy.digest, copy.seen])));
        let held = held.collect();
        (grant, held)
    }

    pub fn grant(&self, key: Key) -> Option<Arc<Grant>> {
        Some(self.0.get(&key)?.grant.clone())
    }

    pub fn tree_of(&self, grant: Key) -> Result<Seal, Ended> {
        Ok(self.0.get(&grant).ok_or(Ended::Unknown)?.tree.clone())
    }

    /// `chain` has the root first. What does not open is unknown.
    pub fn update(&mut self, keys: &Keys, chain: &mut [Row]) -> Result<Vec<Arc<Grant>>, Problem> {
        let mut grants = Vec::<Arc<Grant>>::new();
        for (key, digest, texts, unsettled, ..) in chain {
            if let Ok(texts) = std::mem::take(texts).try_into() {
                let copy = self.unseal(keys, *key, grants.last().cloned(), texts)?;
                copy.digest.clone_from(digest);
            }
            let grant = self.grant(*key).ok_or(Ended::Unknown)?;
            grant.remembered.set_runs(*unsettled);
            grants.push(grant);
        }
        Ok(grants)
    }

    /// With them it has seen all up to `seen`, if that is given.
    pub fn learn(&mut self, grant: &Grant, values: &[Told], seen: Option<u64>) {
        // No value may be forgotten for the sake of a copy that nobody uses.
        let bytes = values.iter().map(|(_, text)| text.len() + 2 * VALUE_BYTES);
        if Lease::take(Use::Values, grant.holder(), bytes.sum()).is_none() {
            self.drop_idle(Duration::ZERO);
        }
        let Some(copy) = self.0.get_mut(&grant.key) else {
            return;
        };
        for of_name in values.chunk_by(|one, other| one.0 == other.0) {
            let slot = of_name[0].0;
            let (name, _) = grant.rules.names.all().nth(slot).unwrap_or_default();
            let place = value_place(grant.key, name);
            let open = |(_, text): &Told| copy.tree.open(&place, text);
            let new = Vec::from_iter(of_name.iter().filter_map(open));
            grant.remembered.add(name, &new, grant.holder());
        }
        copy.seen = seen.unwrap_or(copy.seen);
    }

    /// What the store said of a grant in its answer to that request.
    pub fn confirm(&mut self, key: Key, request: u64, term: Term) {
        self.set_term(key, term);
        (self.0.entry(key)).and_modify(|copy| copy.confirmed = Some((request, term)));
    }

    /// Unless the store has not been asked for it since that request was made.
    pub fn open(&mut self, key: Key, request: u64) -> Option<OpenGrant> {
        let grant = self.grant(key)?;
        let voucher = self.0.get(&grant.root().key)?.voucher.clone()?;
        let copy = self.0.get_mut(&key)?;
        let (_, term) = copy.confirmed.filter(|(latest, _)| *latest >= request)?;
        copy.used = Instant::now();
        Some(OpenGrant::new(grant, voucher, &mut copy.watched, term))
    }

    fn unseal(
        &mut self,
        keys: &Keys,
        key: Key,
        parent: Option<Arc<Grant>>,
        [about, rules, secret, voucher]: [String; 4],
    ) -> Result<&mut Copy, Problem> {
        let (tree, voucher) = match &parent {
            Some(parent) => (self.tree_of(parent.key)?, None),
            None => {
                let tree = keys.open_tree(key, &secret)?;
                let voucher = tree.open_voucher(&voucher).ok_or(Ended::Unknown)?;
                (tree, Some(Arc::new(voucher)))
            }
        };
        let compiled_from = Key::of([about.as_bytes(), rules.as_bytes()]);
        if !self.0.contains_key(&key) {
            let grant = tree.open_grant(key, parent, &about, Some(&rules));
            let grant = grant.ok_or(Ended::Unknown)?;
            let bytes = grant.bytes(voucher.as_deref()) + 2 * size_of::<(Key, Copy)>();
            let lease = || Lease::take(Use::Grants, grant.holder(), bytes);
            let lease = lease().or_else(|| {
                self.drop_idle(Duration::ZERO);
                lease()
            });
            let copy = Copy {
                _lease: lease.ok_or_else(|| Problem::no_room(Use::Grants))?,
                grant,
                compiled_from,
                tree,
                voucher: None,
                digest: String::new(),
                seen: 0,
                confirmed: None,
                used: Instant::now(),
                watched: Weak::new(),
            };
            self.0.insert(key, copy);
        }
        let is_same = |copy: &&mut Copy| copy.compiled_from == compiled_from;
        let copy = self.0.get_mut(&key).filter(is_same).ok_or(Ended::Unknown)?;
        copy.voucher = voucher;
        Ok(copy)
    }

    /// The grants that have a call open.
    pub fn watched(&self) -> Vec<Key> {
        let is_watched = |copy: &&Copy| copy.watched.strong_count() > 0;
        let watched = self.0.values().filter(is_watched);
        watched.map(|copy| copy.grant.key).collect()
    }

    /// Answers can be taken up out of order, so a cut is never undone.
    pub fn set_term(&self, key: Key, term: Term) {
        if let Some(copy) = self.0.get(&key)
            && let Some(calls) = copy.watched.upgrade()
            && !calls.lock().is_cut()
        {
            *calls.lock() = term;
            if term.is_cut() {
                shares::rouse(|holder| holder == copy.grant.holder());
            }
        }
    }

    pub fn drop_idle(&mut self, unused_for: Duration) {
        // A child holds its parent, so a tree takes a pass for each of its levels.
        let is_idle = |_: &Key, copy: &mut Copy| {
            Arc::strong_count(&copy.grant) == 1 && copy.used.elapsed() >= unused_for
        };
        while self.0.extract_if(is_idle).count() > 0 {}
        self.0.shrink_to(2 * self.0.len());
    }
}
