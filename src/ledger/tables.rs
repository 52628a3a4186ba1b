//! The trees of grants that the ledger in memory holds, and what it knows of those that are gone.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::counts::{COUNTER_BYTES, Counts};
use super::grant::{Ended, Grant, OpenGrant, Term};
use crate::base::clock::Moment;
use crate::base::key::Key;
use crate::base::problem::Problem;
use crate::base::rate_limit::RateLimit;
use crate::base::shares::{self, Holder, Lease, Use};
use crate::identity::Voucher;
use crate::rules::List;

const EXPIRY_TOLD_FOR: Duration = Duration::from_secs(60);
/// Making room takes a pass over all grants.
const MAKE_ROOM_AT_MOST_EVERY: Duration = Duration::from_millis(250);
/// A JWT's length varies a little, and an extension must work even with no memory free.
const SPARE_BYTES: usize = 128;
/// A grant's place in the tables.
const RECORD_BYTES: usize = 2 * size_of::<(Key, Record)>();
const GONE_BYTES: usize = 2 * size_of::<(Key, Gone)>();

pub struct Tables {
    grants: HashMap<Key, Record>,
    /// The roots, the oldest first.
    by_user: HashMap<Key, Vec<Key>>,
    pub roots: usize,
    gone: HashMap<Key, Gone>,
    pub counts: Counts,
    passes: RateLimit,
}

pub struct Record {
    pub grant: Arc<Grant>,
    /// Only a root has one.
    pub voucher: Option<Arc<Voucher>>,
    pub term: Term,
    /// When it ends unless it is revoked, whatever becomes of its parent.
    own_end: Instant,
    /// Until when it is known why it ended.
    told_until: Instant,
    children: Vec<Key>,
    /// How many descendants a root has had.
    pub born: usize,
    /// There while a call is open. Even a grant that has ended stays for that, to be revoked.
    watched: Weak<Mutex<Term>>,
    lease: Lease,
}

struct Gone {
    why: Ended,
    told_until: Instant,
    _lease: Lease,
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            grants: HashMap::default(),
            by_user: HashMap::default(),
            roots: 0,
            gone: HashMap::default(),
            counts: Counts::default(),
            passes: RateLimit::new(4, MAKE_ROOM_AT_MOST_EVERY),
        }
    }
}

impl Tables {
    /// If there is no room for the `record`, those that have ended make some.
    pub fn insert(
        &mut self,
        record: impl Fn(&Self) -> Result<Record, Problem>,
    ) -> Result<(), Problem> {
        let mut made = record(self);
        if made.is_err() && self.passes.try_spend() {
            self.drop_all_ended(Duration::ZERO);
            made = record(self);
        }
        let record = made?;
        let siblings = match &record.grant.parent {
            Some(parent) => &mut self.live(parent.key)?.children,
            None => self.by_user.entry(record.grant.user).or_default(),
        };
        siblings.push(record.grant.key);
        self.roots += usize::from(record.grant.parent.is_none());
        self.grants.insert(record.grant.key, record);
        Ok(())
    }

    pub fn roots_of(&self, user: Key) -> impl Iterator<Item = &Record> {
        let keys = self.by_user.get(&user).into_iter().flatten();
        keys.filter_map(|key| self.grants.get(key))
    }

    /// That grant and its descendants, each before its children.
    pub fn tree(&self, top: Key) -> impl Iterator<Item = &Record> {
        let mut unvisited = vec![top];
        std::iter::from_fn(move || {
            let record = self.grants.get(&unvisited.pop()?)?;
            unvisited.extend(record.children.iter().rev());
            Some(record)
        })
    }

    pub fn open(&mut self, key: Key) -> Result<OpenGrant, Ended> {
        let Some(record) = self.grants.get(&key) else {
            return Err(why_gone(&self.gone, key));
        };
        let (grant, term) = (record.grant.clone(), record.term);
        let root = self.grants.get(&grant.root().key).ok_or(Ended::Unknown)?;
        let voucher = root.voucher.clone().ok_or(Ended::Unknown)?;
        let record = self.grants.get_mut(&key).ok_or(Ended::Unknown)?;
        Ok(OpenGrant::new(grant, voucher, &mut record.watched, term))
    }

    pub fn live(&mut self, key: Key) -> Result<&mut Record, Problem> {
        let Some(record) = self.grants.get_mut(&key) else {
            return Err(why_gone(&self.gone, key).into());
        };
        record.term.check()?;
        Ok(record)
    }

    pub fn count_live(&self) -> usize {
        let now = Moment::now().steady;
        (self.grants.values().filter(|record| record.term.ends > now)).count()
    }

    /// Gives these grants and their descendants a new term, as far as each one's own end allows.
    /// It gives back those that were live, or had a call open that this revokes.
    pub fn set(&mut self, tops: &[Key], term: Term) -> Vec<Arc<Grant>> {
        let trees = tops.iter().flat_map(|top| self.tree(*top));
        let (keys, mut changed) = (Vec::from_iter(trees.map(|one| one.grant.key)), Vec::new());
        for key in keys {
            let parent = self.grants[&key].grant.parent.as_ref();
            let parent = parent.and_then(|parent| self.grants.get(&parent.key));
            let term = (parent.filter(|_| !term.is_cut())).map_or(term, |parent| parent.term);
            changed.extend(self.grants.get_mut(&key).and_then(|one| one.set(term)));
        }
        if let Some(grant) = changed.first().filter(|_| !term.is_live()) {
            shares::rouse(|holder| holder.subject == grant.user);
        }
        changed
    }

    /// Lets go of these users' grants that ended at least `ago`.
    pub fn drop_ended(&mut self, users: &[Key], ago: Duration) {
        let now = Moment::now().steady;
        for user in users {
            let mut roots = self.by_user.remove(user).unwrap_or_default();
            self.roots -= roots.len();
            roots.retain(|root| self.prune(*root, now, ago));
            self.roots += roots.len();
            if !roots.is_empty() {
                roots.shrink_to(2 * roots.len());
                self.by_user.insert(*user, roots);
            }
        }
    }

    /// Whether any of that tree is left.
    fn prune(&mut self, key: Key, now: Instant, ago: Duration) -> bool {
        let Some(mut record) = self.grants.remove(&key) else {
            return false;
        };
        record.children.retain(|child| self.prune(*child, now, ago));
        // Its memory is in use for as long as a call or a child holds it.
        if record.term.ends + ago > now || Arc::strong_count(&record.grant) > 1 {
            self.grants.insert(key, record);
            return true;
        }
        self.counts.forget(key);
        record.lease.shrink_to(GONE_BYTES);
        let gone = Gone {
            why: record.term.why_ended,
            told_until: record.told_until,
            _lease: record.lease,
        };
        self.gone.insert(key, gone);
        false
    }

    pub fn drop_all_ended(&mut self, ago: Duration) {
        self.drop_ended(&Vec::from_iter(self.by_user.keys().copied()), ago);
        let now = Moment::now().steady;
        self.gone.retain(|_, gone| gone.told_until > now);
        self.gone.shrink_to(2 * self.gone.len());
        self.by_user.shrink_to(2 * self.by_user.len());
        self.grants.shrink_to(2 * self.grants.len());
    }
}

impl Record {
    pub fn new(
        grant: Arc<Grant>,
        voucher: Option<Arc<Voucher>>,
        term: Term,
    ) -> Result<Self, Problem> {
        // A child is its agent's doing, and so comes out of the tree's share.
        let holder = (grant.parent.as_ref()).map_or(Holder::of(grant.user), |_| grant.holder());
        let bytes = bytes(&grant, voucher.as_deref()) + SPARE_BYTES;
        let lease = Lease::take(Use::Grants, holder, bytes);
        Ok(Self {
            lease: lease.ok_or_else(|| Problem::no_room(Use::Grants))?,
            grant,
            voucher,
            term,
            own_end: term.ends,
            told_until: term.ends + EXPIRY_TOLD_FOR,
            children: Vec::new(),
            born: 0,
            watched: Weak::new(),
        })
    }

    pub fn keep(&mut self, voucher: Voucher) -> Result<(), Problem> {
        let bytes = bytes(&self.grant, Some(&voucher)).max(self.lease.amount());
        if !self.lease.resize(bytes) {
            return Err(Problem::no_room(Use::Grants));
        }
        self.voucher = Some(voucher.into());
        Ok(())
    }

    fn set(&mut self, mut term: Term) -> Option<Arc<Grant>> {
        let calls = self.watched.upgrade();
        let cuts_a_call = term.is_cut() && !self.term.is_cut() && calls.is_some();
        if !self.term.is_live() && !cuts_a_call {
            return None;
        } else if self.grant.parent.is_some() {
            term.ends = term.ends.min(self.own_end);
        }
        // A revocation is told for as long as the grant would have lived.
        let last = match term.is_cut() {
            true => term.ends.max(self.term.ends),
            false => term.ends,
        };
        (self.term, self.told_until) = (term, last + EXPIRY_TOLD_FOR);
        if let Some(calls) = calls {
            *calls.lock() = term;
        }
        Some(self.grant.clone())
    }
}

fn why_gone(gone: &HashMap<Key, Gone>, grant: Key) -> Ended {
    gone.get(&grant).map_or(Ended::Unknown, |gone| gone.why)
}

fn bytes(grant: &Grant, voucher: Option<&Voucher>) -> usize {
    let counters = grant.rules.of(List::Limits).count() * COUNTER_BYTES;
    RECORD_BYTES + grant.bytes(voucher) + counters
}
