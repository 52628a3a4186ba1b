//! The ledger that several proxies share. Each operation is one step of `script.lua` in the store.

mod copies;
mod records;
mod seal;
mod step;
mod store;
#[cfg(test)]
pub mod testing;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::FromRedisValue;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use copies::Copies;
use records::{Keys, label_digest, value_place};
use seal::Seal;
use step::{Step, Steps};
use store::Store;

use super::counts::{Charge, Debit, Outcome, Wait};
use super::grant::{self, Ended, Grant, OpenGrant, Term};
use super::operations::{Ledger, Revoked, Settlement, StoreStatus};
use super::remembered::MAX_VALUES;
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Lease, Queues, Use};
use crate::config::{ConfigError, Settings};
use crate::identity::Voucher;
use crate::rules::List;
use crate::telemetry::Metrics;
use crate::wire::net::Net;

/// So that open calls are cut within two seconds of a revocation elsewhere.
const WATCH_EVERY: Duration = Duration::from_millis(500);
/// An answer can hold a whole tree, so only a few are on their way at once.
const OPENED_AT_ONCE: usize = 16;
const COPY_KEPT_FOR: Duration = Duration::from_secs(120);
const FEW_VALUES: usize = 50;
/// A little longer than the store's own patience.
const LONGEST_WAIT: Duration = Duration::from_millis(1700);
/// What a count takes in the store, with all of its slices.
const COUNT_BYTES: usize = 768;

pub struct Shared {
    store: Box<dyn Steps>,
    keys: Keys,
    max_per_user: usize,
    copies: Mutex<Copies>,
    /// Numbers the requests for a grant.
    requests: AtomicU64,
    by_handle: Queues<1, 1>,
    opening: Semaphore,
    /// For the steps that an agent can make long, since the store has one thread.
    costly: Queues<1, 2>,
}

/// For each grant that an operation has ended: its tree's secret, and its chain's keys and `about`s.
type Ending = Vec<(String, Vec<(Key, String)>)>;

impl Shared {
    /// `None` without `ledger.url`. It does not connect yet.
    pub fn load(
        settings: &Settings,
        net: &Net,
        metrics: &Arc<Metrics>,
    ) -> Result<Option<Self>, ConfigError> {
        let ledger = &settings.ledger;
        let both = ledger.url.clone().zip(Keys::load(settings)?);
        Ok(both.map(|(url, keys)| {
            let store = Store::new(url.value, &keys, settings, net.clone(), metrics.clone());
            Self::new(Box::new(store), keys, settings)
        }))
    }

    fn new(store: Box<dyn Steps>, keys: Keys, settings: &Settings) -> Self {
        Self {
            store,
            keys,
            max_per_user: settings.grants.max_per_user,
            copies: Mutex::default(),
            requests: AtomicU64::default(),
            by_handle: Queues::default(),
            opening: Semaphore::new(OPENED_AT_ONCE),
            costly: Queues::default(),
        }
    }

    /// Whether the store would take a grant.
    pub async fn try_store(&self) -> Result<StoreStatus, Problem> {
        self.run::<()>("spent", json!({"debits": []}), true).await?;
        Ok(self.store.status())
    }

    /// Keeps the connection ready, and the terms of open calls up to date. It never returns.
    pub async fn watch(self: Arc<Self>) {
        loop {
            let grants = self.copies.lock().watched();
            if grants.is_empty() {
                _ = self.store.take(None).await;
            } else if let Ok(terms) = self.run("watch", json!({"grants": grants}), false).await {
                let (terms, copies): (Vec<(u64, String)>, _) = (terms, self.copies.lock());
                for (grant, (left, why)) in grants.into_iter().zip(terms) {
                    copies.set_term(grant, term(left, &why));
                }
            }
            tokio::time::sleep(WATCH_EVERY).await;
        }
    }

    async fn run<T: FromRedisValue>(
        &self,
        operation: &str,
        given: Value,
        grows: bool,
    ) -> Result<T, Problem> {
        let step = Step {
            operation,
            given: given.to_string(),
            grows,
        };
        let (refusal, answer): (String, _) = read(self.store.take(Some(&step)).await?)?;
        Err(match &*refusal {
            "" => return read(answer),
            "labelled" => grant::too_many_labelled(self.max_per_user),
            "born" => grant::too_many_born(),
            "live" => grant::too_many_live(),
            "bytes" => grant::tree_too_large(),
            why => term(0, why).why_ended.into(),
        })
    }

    /// Brings the copies of a grant's chain up to date.
    async fn fetch(&self, key: Key) -> Result<OpenGrant, Problem> {
        let turn = self.opening.acquire().await;
        let (_kept, held) = self.copies.lock().of_chain(key);
        let request = self.requests.fetch_add(1, Ordering::Relaxed);
        let given = json!({"grant": key, "held": held, "most": FEW_VALUES});
        let (left, why, mut chain): (_, String, Vec<_>) = self.run("open", given, false).await?;
        let term = term(left, &why);
        let grants = self.copies.lock().update(&self.keys, &mut chain)?;
        drop(turn);
        for (grant, (.., (seen, newest), values)) in grants.iter().zip(chain) {
            if newest > seen + FEW_VALUES as u64 {
                let _turn = self.costly.turn(grant.holder()).await;
                for slot in 0..grant.rules.names.all().count() {
                    let given = json!({"grant": grant.key, "slot": slot, "seen": seen});
                    let values: Vec<_> = self.run("values", given, false).await?;
                    self.copies.lock().learn(grant, &values, None);
                }
            }
            self.copies.lock().learn(grant, &values, Some(newest));
        }
        let mut copies = self.copies.lock();
        copies.confirm(key, request, term);
        Ok(copies.open(key, request).ok_or(Ended::Unknown)?)
    }

    /// It cuts their calls at this proxy at once.
    fn end(&self, ending: Ending, term: Term) -> Vec<Arc<Grant>> {
        let open = |(secret, chain): (String, Vec<(Key, String)>)| {
            self.copies.lock().set_term(chain.last()?.0, term);
            let tree = self.keys.open_tree(chain.first()?.0, &secret).ok()?;
            let open =
                |parent, (key, about): (_, String)| tree.open_grant(key, parent, &about, None);
            (chain.into_iter()).try_fold(None, |parent, own| open(parent, own).map(Some))?
        };
        ending.into_iter().filter_map(open).collect()
    }

    /// The newest of `values`, each once, for that name of the `owner` in the grant's chain.
    fn gain(&self, grant: &Grant, owner: Key, name: &str, values: &[String]) -> Option<Value> {
        let names = &grant.chain().find(|own| own.key == owner)?.rules.names;
        let tree = self.copies.lock().tree_of(owner).ok()?;
        let place = value_place(owner, name);
        let mut seen = HashSet::new();
        let newest = values.iter().rev().filter(|value| seen.insert(*value));
        let newest = Vec::from_iter(newest.take(MAX_VALUES));
        Some(json!({
            "grant": owner,
            "slot": names.all().position(|(own, _)| own == name)?,
            "values": Value::from_iter(newest.iter().rev().map(|value| tree.close(&place, value))),
            "is_execution": name == "execution",
        }))
    }

    async fn keep(
        &self,
        operation: &str,
        root: Key,
        voucher: &Voucher,
        life: Duration,
    ) -> Result<(), Problem> {
        let fields = (self.keys).voucher_fields(root, &self.copies.lock().tree_of(root)?, voucher);
        let given = json!({"grant": root, "fields": fields, "life": life.as_micros()});
        self.run(operation, given, false).await
    }
}

#[async_trait]
impl Ledger for Shared {
    async fn issue(
        &self,
        grant: Arc<Grant>,
        voucher: Voucher,
        life: Duration,
    ) -> Result<Vec<Arc<Grant>>, Problem> {
        let tree = Seal(grant::random()?);
        let mut fields = self.keys.voucher_fields(grant.key, &tree, &voucher);
        [fields["about"], fields["rules"]] = tree.close_grant(&grant).map(Value::from);
        fields["user"] = json!(grant.user);
        if let Some(label) = &grant.label {
            fields["label"] = json!(label_digest(grant.user, label));
        }
        let (life, limit) = (life.as_micros(), self.max_per_user);
        let given = json!({"grant": grant.key, "fields": fields, "life": life, "limit": limit});
        let displaced = self.run("issue", given, true).await?;
        Ok(self.end(displaced, Term::lasting(Duration::ZERO)))
    }

    async fn issue_child(&self, grant: Arc<Grant>, life: Duration) -> Result<Duration, Problem> {
        let parent = grant.parent.as_ref().ok_or(Ended::Unknown)?.key;
        let [about, rules] = self.copies.lock().tree_of(parent)?.close_grant(&grant);
        let counts = grant.rules.of(List::Limits).count();
        let given = json!({
            "grant": grant.key,
            "bytes": about.len() + rules.len() + counts * COUNT_BYTES,
            "fields": {"parent": parent, "about": about, "rules": rules},
            "life": life.as_micros(),
        });
        let issue = self.run("issue_child", given, true);
        let left = in_turn(self.costly.turn(grant.holder()), issue).await;
        left.map(Duration::from_micros)
    }

    async fn open(&self, grant: Key) -> Result<OpenGrant, Problem> {
        let request = self.requests.fetch_add(1, Ordering::Relaxed);
        let open = async {
            // So the calls of one handle that wait together take one trip.
            let shared = self.copies.lock().open(grant, request);
            match shared {
                Some(open) => Ok(open),
                None => self.fetch(grant).await,
            }
        };
        in_turn(self.by_handle.turn(Holder::of(grant)), open).await
    }

    fn copy_of(&self, grant: Key) -> Option<Arc<Grant>> {
        self.copies.lock().grant(grant)
    }

    async fn extend(&self, grant: Key, voucher: Voucher, life: Duration) -> Result<(), Problem> {
        self.keep("extend", grant, &voucher, life).await?;
        self.copies.lock().set_term(grant, Term::lasting(life));
        Ok(())
    }

    async fn renew(&self, grant: Key, voucher: Voucher) {
        _ = self.keep("renew", grant, &voucher, Duration::ZERO).await;
    }

    async fn revoke(&self, which: Revoked<'_>) -> Result<Vec<Arc<Grant>>, Problem> {
        let given = match which {
            Revoked::One(grant) => json!({"grant": grant}),
            Revoked::OfUser(user, None) => json!({"user": user}),
            Revoked::OfUser(user, Some(label)) => {
                json!({"user": user, "label": label_digest(user, label)})
            }
        };
        Ok(self.end(self.run("revoke", given, false).await?, Term::revoked()))
    }

    async fn charge(
        &self,
        grant: Option<&Grant>,
        debits: &[Debit],
        is_run: bool,
    ) -> Result<Outcome, Problem> {
        let mut given = json!({"debits": written(debits), "is_run": is_run});
        if let Some(grant) = grant {
            given["grant"] = json!(grant.key);
        }
        let grows = is_run || !debits.is_empty();
        let (at, waits): (_, Vec<i64>) = self.run("charge", given, grows).await?;
        let waits = waits.into_iter().map(|wait| match u64::try_from(wait) {
            Ok(0) => None,
            Ok(wait) => Some(Wait::For(Duration::from_micros(wait))),
            Err(_) => Some(Wait::InVain),
        });
        Ok(Outcome::of(debits, waits, Duration::from_micros(at)))
    }

    async fn refund(&self, charge: Charge) {
        if !charge.debits.is_empty() {
            let given = json!({"debits": written(&charge.debits), "at": charge.at.as_micros()});
            _ = self.run::<()>("refund", given, false).await;
        }
    }

    async fn settle(&self, grant: &Grant, settlement: Settlement) -> bool {
        let (mut values, ends_run) = (settlement.values, settlement.ends_run);
        // Its caller's share must hold them while they wait.
        let (mut room, names) = (Lease::empty(Use::Bodies, grant.holder()), values.len());
        values.retain(|(.., values)| {
            let bytes = values.iter().map(|value| size_of::<String>() + value.len());
            values.len() == 1 || room.resize(room.amount() + bytes.sum::<usize>())
        });
        // Past the first few, each name takes a step of its own, so that no step is long.
        let mut count = 0;
        let (few, many): (Vec<_>, Vec<_>) = values.iter().partition(|(.., values)| {
            count += values.len();
            values.len() == 1 || count <= FEW_VALUES
        });
        let step = async |values: &[&(Key, String, Vec<String>)], ends_run| {
            let gain =
                |(key, name, values): &&(_, String, Vec<_>)| self.gain(grant, *key, name, values);
            let gains = Vec::from_iter(values.iter().filter_map(gain));
            let given = json!({"grant": grant.key, "gains": gains, "ends_run": ends_run});
            // If the store is away, the values are lost and the run stays unsettled.
            self.run("settle", given, false).await.unwrap_or(true)
        };
        let mut has_room = values.len() == names;
        if ends_run || !few.is_empty() {
            has_room &= step(&few, ends_run).await;
        }
        if !many.is_empty() {
            let _turn = self.costly.turn(grant.holder()).await;
            for name in many {
                has_room &= step(&[name], false).await;
            }
        }
        has_room
    }

    async fn spent(&self, debits: &[Debit]) -> Result<Vec<u64>, Problem> {
        self.run("spent", json!({"debits": written(debits)}), false)
            .await
    }

    fn live_grants(&self) -> Option<usize> {
        None
    }

    fn store(&self) -> Option<StoreStatus> {
        Some(self.store.status())
    }

    fn sweep(&self) {
        self.copies.lock().drop_idle(COPY_KEPT_FOR);
    }
}

/// The wait for its `turn` is part of the time that a step may take.
async fn in_turn<T>(
    turn: impl Future,
    step: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let taken = timeout(LONGEST_WAIT, async {
        let _turn = turn.await;
        step.await
    });
    taken.await.unwrap_or_else(|_| {
        let cause = "The ledger's store is too slow for so many requests at once";
        Err(Code::LedgerUnavailable.because(cause, "Check that it is up, or send fewer"))
    })
}

fn written(debits: &[Debit]) -> Value {
    Value::from_iter(debits.iter().map(|debit| {
        json!({
            "owner": debit.owner,
            "is_grants": debit.payer.grant.is_some(),
            "counter": format!("{:016x}", debit.rate.counter),
            "period": debit.rate.period.unwrap_or_default().as_micros(),
            "ceiling": debit.rate.ceiling,
            "amount": debit.amount,
            "is_enforced": debit.is_enforced,
        })
    }))
}

fn term(left: u64, why_ended: &str) -> Term {
    Term {
        why_ended: match why_ended {
            "expired" => Ended::Expired,
            "revoked" => Ended::Revoked,
            _ => Ended::Unknown,
        },
        ..Term::lasting(Duration::from_micros(left))
    }
}

fn read<T: FromRedisValue>(answer: redis::Value) -> Result<T, Problem> {
    T::from_redis_value(answer).map_err(|_| {
        let cause = "The ledger's store holds a record that no proxy wrote";
        Code::LedgerUnavailable.because(cause, "Let only proxies write the keys of ledger.name")
    })
}

impl FromRedisValue for Key {
    fn from_redis_value(value: redis::Value) -> Result<Self, redis::ParsingError> {
        (String::from_redis_value(value)?.parse()).map_err(|_| "it is no key".into())
    }
}
