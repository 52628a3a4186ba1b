//! The ledger of one process. A restart empties it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::counts::{Charge, Debit, Outcome};
use super::grant::{Grant, OpenGrant, Term, check_family, too_many_labelled};
use super::operations::{Ledger, Revoked, Settlement, StoreStatus};
use super::tables::{Record, Tables};
use crate::base::clock;
use crate::base::key::Key;
use crate::base::problem::Problem;
use crate::config::GrantsSettings;
use crate::identity::Voucher;
use crate::rules::Memory;

/// So that the trail can name a call that comes too late, unless the room is needed.
const NAMED_FOR: Duration = Duration::from_secs(60);

pub struct InMemory {
    settings: GrantsSettings,
    tables: Mutex<Tables>,
}

impl InMemory {
    pub fn new(settings: GrantsSettings) -> Self {
        let tables = Mutex::default();
        Self { settings, tables }
    }

    /// The grant that must end for this user to have another, if any must.
    fn making_way(&self, tables: &mut Tables, user: Key) -> Result<Option<Key>, Problem> {
        let limit = self.settings.max_per_user;
        if tables.roots_of(user).count() < limit {
            return Ok(None);
        }
        tables.drop_ended(&[user], Duration::ZERO);
        let live = Vec::from_iter(tables.roots_of(user).filter(|record| record.term.is_live()));
        match live.iter().find(|record| record.grant.label.is_none()) {
            _ if live.len() < limit => Ok(None),
            Some(oldest) => Ok(Some(oldest.grant.key)),
            None => Err(too_many_labelled(limit)),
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
    ) -> Result<Vec<Arc<Grant>>, Problem> {
        let (mut tables, max) = (self.tables.lock(), self.settings.max);
        let ending = self.making_way(&mut tables, grant.user)?;
        let voucher = Arc::new(voucher);
        tables.insert(
            |tables| match tables.roots < max + usize::from(ending.is_some()) {
                true => Record::new(grant.clone(), Some(voucher.clone()), Term::lasting(life)),
                false => Err(Problem::busy(
                    format!("The proxy has the {max} grants that grants.max allows"),
                    "Revoke grants whose tasks are done, or give them shorter lives",
                )),
            },
        )?;
        let ended = Term::lasting(Duration::ZERO);
        Ok(ending.map_or(Vec::new(), |key| tables.set(&[key], ended)))
    }

    async fn issue_child(&self, grant: Arc<Grant>, life: Duration) -> Result<Duration, Problem> {
        let mut tables = self.tables.lock();
        let parent = grant.parent.as_ref().map_or(grant.key, |parent| parent.key);
        let (parents_term, root) = (tables.live(parent)?.term, grant.root().key);
        let live = tables.tree(root).filter(|record| record.term.is_live());
        check_family(live.count() - 1, tables.live(root)?.born)?;
        let own = Term::lasting(life);
        tables.insert(|_| Record::new(grant.clone(), None, own))?;
        tables.live(root)?.born += 1;
        tables.set(&[grant.key], parents_term);
        Ok(life.min(parents_term.time_left()))
    }

    async fn open(&self, grant: Key) -> Result<OpenGrant, Problem> {
        Ok(self.tables.lock().open(grant)?)
    }

    async fn extend(&self, grant: Key, voucher: Voucher, life: Duration) -> Result<(), Problem> {
        let mut tables = self.tables.lock();
        tables.live(grant)?.keep(voucher)?;
        tables.set(&[grant], Term::lasting(life));
        Ok(())
    }

    async fn renew(&self, grant: Key, voucher: Voucher) {
        if let Ok(record) = self.tables.lock().live(grant)
            && (record.voucher.as_ref()).is_some_and(|own| own.jwt_digest() == voucher.jwt_digest())
        {
            _ = record.keep(voucher);
        }
    }

    async fn revoke(&self, which: Revoked<'_>) -> Result<Vec<Arc<Grant>>, Problem> {
        let mut tables = self.tables.lock();
        let keys = match which {
            Revoked::One(key) => vec![key],
            Revoked::OfUser(user, label) => (tables.roots_of(user).map(|record| &record.grant))
                .filter(|grant| label.is_none() || grant.label.as_deref() == label)
                .map(|grant| grant.key)
                .collect(),
        };
        Ok(tables.set(&keys, Term::revoked()))
    }

    async fn charge(
        &self,
        grant: Option<&Grant>,
        debits: &[Debit],
        is_run: bool,
    ) -> Result<Outcome, Problem> {
        let mut tables = self.tables.lock();
        if let Some(grant) = grant {
            tables.live(grant.key)?;
        }
        let outcome = tables.counts.charge(debits, clock::uptime());
        if is_run && matches!(outcome, Outcome::Charged(..)) {
            let chain = grant.into_iter().flat_map(Grant::chain);
            chain.for_each(|grant| grant.remembered.count_runs(1));
        }
        Ok(outcome)
    }

    async fn refund(&self, charge: Charge) {
        self.tables.lock().counts.refund(&charge);
    }

    async fn settle(&self, grant: &Grant, settlement: Settlement) -> bool {
        let mut has_room = true;
        for own in Vec::from_iter(grant.chain()).into_iter().rev() {
            let mut ends_run = settlement.ends_run;
            for (_, name, values) in settlement.values.iter().filter(|(key, ..)| *key == own.key) {
                has_room &= own.remembered.add(name, values, grant.holder());
                // A run whose id found no room must not look as if it had never started.
                let is_kept = |id: &String| own.remembered.recalls(name, id);
                ends_run &= name != "execution" || values.iter().all(is_kept);
            }
            own.remembered.count_runs(-i32::from(ends_run));
        }
        has_room
    }

    async fn spent(&self, debits: &[Debit]) -> Result<Vec<u64>, Problem> {
        let (mut tables, now) = (self.tables.lock(), clock::uptime());
        Ok((debits.iter().map(|debit| tables.counts.spent(debit, now))).collect())
    }

    fn live_grants(&self) -> Option<usize> {
        Some(self.tables.lock().count_live())
    }

    fn store(&self) -> Option<StoreStatus> {
        None
    }

    fn sweep(&self) {
        let mut tables = self.tables.lock();
        tables.drop_all_ended(NAMED_FOR);
        tables.counts.sweep(clock::uptime());
    }
}
