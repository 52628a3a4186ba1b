//! The ledger of one process. A restart empties it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use parking_lot::Mutex;

use super::counts::{COUNTER_BYTES, Charge, Counts, Debit, Outcome};
use super::grant::{Grant, OpenGrant, Term, ended};
use super::operations::{Ledger, Revoked};
use crate::base::clock::{self, Moment};
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::rate_limit::RateLimit;
use crate::base::shares::{self, Holder, Lease, Use};
use crate::config::GrantsSettings;
use crate::identity::Voucher;
use crate::rules::List;

/// So that the trail can name a call that comes too late, unless the room is needed.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
/// Making room takes a pass over all grants.
const MAKE_ROOM_AT_MOST_EVERY: Duration = Duration::from_millis(250);
/// A JWT's length varies a little, and an extension must work even with no memory free.
const SPARE_BYTES: usize = 128;
/// A grant's own size, and its place in the two tables.
const RECORD_BYTES: usize = size_of::<Grant>() + 3 * size_of::<(Key, Record)>();

pub struct InMemory {
    settings: GrantsSettings,
    tables: Mutex<Tables>,
}

struct Tables {
    grants: HashMap<Key, Record>,
    /// The oldest first.
    by_user: HashMap<Key, Vec<Key>>,
    counts: Counts,
    passes: RateLimit,
}

struct Record {
    grant: Arc<Grant>,
    voucher: Arc<Voucher>,
    term: Term,
    /// There while a call is open. Even a grant that has ended stays for that, to be revoked.
    watched: Weak<Mutex<Term>>,
    lease: Lease,
}

impl InMemory {
    pub fn new(settings: GrantsSettings) -> Self {
        let tables = Mutex::new(Tables {
            grants: HashMap::new(),
            by_user: HashMap::new(),
            counts: Counts::default(),
            passes: RateLimit::new(4, MAKE_ROOM_AT_MOST_EVERY),
        });
        Self { settings, tables }
    }

    /// The grant that must end for this user to have another, if any must.
    fn making_way(&self, tables: &mut Tables, user: Key) -> Result<Option<Key>, Problem> {
        let (limit, now) = (self.settings.max_per_user, Moment::now().steady);
        if tables.of(user).count() < limit {
            return Ok(None);
        }
        tables.drop_ended(&[user], Duration::ZERO);
        let live = || tables.of(user).filter(|record| record.term.ends > now);
        match live().find(|record| record.grant.label.is_none()) {
            _ if live().count() < limit => Ok(None),
            Some(oldest) => Ok(Some(oldest.grant.key)),
            None => {
                let cause = format!("The user has the limit of {limit} grants, all with labels");
                let fix = "Revoke those whose tasks are done, or raise grants.max_per_user";
                Err((Code::LimitReached.because(cause, fix)).with_status(StatusCode::BAD_REQUEST))
            }
        }
    }
}

#[async_trait]
impl Ledger for InMemory {
    async fn issue(
        &self,
        grant: Arc<Grant>,
        voucher: Voucher,
        life: Duration,
    ) -> Result<Option<Arc<Grant>>, Problem> {
        let (mut tables, max) = (self.tables.lock(), self.settings.max);
        let ending = self.making_way(&mut tables, grant.user)?;
        let bytes = bytes(&grant, &voucher) + SPARE_BYTES;
        let find_room = |tables: &Tables| {
            if tables.grants.len() >= max + usize::from(ending.is_some()) {
                return Err(Problem::busy(
                    format!("The proxy has the {max} grants that grants.max allows"),
                    "Revoke grants whose tasks are done, or give them shorter lives",
                ));
            }
            let lease = Lease::take(Use::Grants, Holder::of(grant.user), bytes);
            lease.ok_or_else(|| Problem::no_room(Use::Grants))
        };
        let mut room = find_room(&tables);
        if room.is_err() && tables.passes.try_spend() {
            tables.drop_all_ended(Duration::ZERO);
            room = find_room(&tables);
        }
        let record = Record {
            lease: room?,
            grant: grant.clone(),
            voucher: voucher.into(),
            term: Term::lasting(life),
            watched: Weak::new(),
        };
        tables.grants.insert(grant.key, record);
        tables
            .by_user
            .entry(grant.user)
            .or_default()
            .push(grant.key);
        let ending = ending.and_then(|key| tables.grants.get_mut(&key));
        Ok(ending.map(|record| record.set(Term::lasting(Duration::ZERO))))
    }

    async fn open(&self, grant: Key) -> Result<Option<OpenGrant>, Problem> {
        Ok(self.tables.lock().grants.get_mut(&grant).map(Record::open))
    }

    async fn extend(&self, grant: Key, voucher: Voucher, life: Duration) -> Result<(), Problem> {
        let mut tables = self.tables.lock();
        let record = tables.live(grant)?;
        record.keep(voucher)?;
        record.set(Term::lasting(life));
        Ok(())
    }

    async fn renew(&self, grant: Key, voucher: Voucher) {
        if let Ok(record) = self.tables.lock().live(grant)
            && record.voucher.has_same_jwt(&voucher)
        {
            _ = record.keep(voucher);
        }
    }

    async fn revoke(&self, which: Revoked<'_>) -> Result<Vec<Arc<Grant>>, Problem> {
        let mut tables = self.tables.lock();
        let keys = match which {
            Revoked::One(key) => vec![key],
            Revoked::OfUser(user, label) => (tables.of(user).map(|record| &record.grant))
                .filter(|grant| label.is_none() || grant.label.as_deref() == label)
                .map(|grant| grant.key)
                .collect(),
        };
        let revoked = Term {
            is_revoked: true,
            ..Term::lasting(Duration::ZERO)
        };
        let revoke = |key| {
            let record = tables.grants.get_mut(key)?;
            let is_in_effect = record.term.is_live() || record.has_open_call();
            (is_in_effect && !record.term.is_revoked).then(|| record.set(revoked))
        };
        Ok(keys.iter().filter_map(revoke).collect())
    }

    async fn charge(&self, grant: Option<Key>, debits: &[Debit]) -> Result<Outcome, Problem> {
        let mut tables = self.tables.lock();
        if let Some(grant) = grant {
            tables.live(grant)?;
        }
        Ok(tables.counts.charge(debits, clock::uptime()))
    }

    async fn refund(&self, charge: Charge) {
        self.tables.lock().counts.refund(&charge);
    }

    async fn left(&self, debits: &[Debit]) -> Result<Vec<u64>, Problem> {
        let (mut tables, now) = (self.tables.lock(), clock::uptime());
        Ok((debits.iter().map(|debit| tables.counts.left(debit, now))).collect())
    }

    async fn live_grants(&self) -> usize {
        let (tables, now) = (self.tables.lock(), Moment::now().steady);
        let records = tables.grants.values();
        records.filter(|record| record.term.ends > now).count()
    }

    async fn sweep(&self) {
        let mut tables = self.tables.lock();
        tables.drop_all_ended(REMEMBERED_FOR);
        tables.counts.sweep(clock::uptime());
    }
}

impl Tables {
    fn of(&self, user: Key) -> impl Iterator<Item = &Record> {
        let keys = self.by_user.get(&user).into_iter().flatten();
        keys.filter_map(|key| self.grants.get(key))
    }

    fn live(&mut self, grant: Key) -> Result<&mut Record, Problem> {
        let record = self.grants.get_mut(&grant);
        record
            .filter(|record| record.term.is_live())
            .ok_or_else(ended)
    }

    /// Lets go of these users' grants that ended at least `ago`.
    fn drop_ended(&mut self, users: &[Key], ago: Duration) {
        let now = Moment::now().steady;
        let is_done = |record: &Record| record.term.ends + ago <= now && !record.has_open_call();
        for user in users {
            let keys = self.by_user.entry(*user).or_default();
            keys.retain(|key| {
                let is_dropped = self.grants.get(key).is_none_or(is_done);
                if is_dropped {
                    self.grants.remove(key);
                    self.counts.forget(*key);
                }
                !is_dropped
            });
            keys.shrink_to(2 * keys.len());
        }
    }

    fn drop_all_ended(&mut self, ago: Duration) {
        self.drop_ended(&Vec::from_iter(self.by_user.keys().copied()), ago);
        self.by_user.retain(|_, keys| !keys.is_empty());
        self.by_user.shrink_to(2 * self.by_user.len());
        self.grants.shrink_to(2 * self.grants.len());
    }
}

impl Record {
    fn open(&mut self) -> OpenGrant {
        let new = || Arc::new(Mutex::new(self.term));
        let term = self.watched.upgrade().unwrap_or_else(new);
        self.watched = Arc::downgrade(&term);
        OpenGrant {
            grant: self.grant.clone(),
            voucher: self.voucher.clone(),
            term,
        }
    }

    fn keep(&mut self, voucher: Voucher) -> Result<(), Problem> {
        let bytes = bytes(&self.grant, &voucher).max(self.lease.amount());
        if !self.lease.resize(bytes) {
            return Err(Problem::no_room(Use::Grants));
        }
        self.voucher = voucher.into();
        Ok(())
    }

    fn has_open_call(&self) -> bool {
        self.watched.upgrade().is_some()
    }

    fn set(&mut self, term: Term) -> Arc<Grant> {
        self.term = term;
        if let Some(calls) = self.watched.upgrade() {
            *calls.lock() = term;
            shares::rouse(|holder| holder.subject == self.grant.user);
        }
        self.grant.clone()
    }
}

fn bytes(grant: &Grant, voucher: &Voucher) -> usize {
    let label = grant.label.as_deref().map_or(0, str::len);
    let counters = grant.rules.of(List::Limits).count() * COUNTER_BYTES;
    RECORD_BYTES + grant.subject.len() + label + grant.rules.bytes() + counters + voucher.bytes()
}
