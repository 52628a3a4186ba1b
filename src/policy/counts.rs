//! Counts calls against limits, for each owner and over a sliding period.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use super::GRANT;
use super::rule::Rule;
use super::verdict::{Blame, list_name, shown};
use crate::base::clock;
use crate::base::memory::{Lease, Use};
use crate::base::problem::{Code, Problem};

/// Calls within one such part of a period are kept as one entry, and end with the last of them.
const SLICES: u64 = 32;
/// An entry of the map, with its share of a node that is half full.
const COUNTER_BYTES: usize = 2 * size_of::<(Key, Counter)>();
const SWEEP_AT_MOST_EVERY: Duration = Duration::from_secs(1);

/// A subject of one issuer, the workload, or a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(pub [u8; 16]);

impl Owner {
    pub const WORKLOAD: Self = Self([0; 16]);

    pub fn of(hash: &[u8; 32]) -> Self {
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// A limit that covers a call.
#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub rule: &'a Rule,
    pub layer: &'a str,
    pub is_enforced: bool,
}

pub struct Reached<'a> {
    pub limit: Limit<'a>,
    wait: Wait,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wait {
    /// The budget has no room for another counter.
    ForMemory,
    For(Duration),
    InVain,
}

/// What one call was counted against.
#[derive(Default)]
pub struct Charge {
    at: u64,
    counters: Vec<Key>,
}

type Key = (Owner, u64);

/// Times are from any fixed start, and must not go back.
#[derive(Default)]
pub struct Counts(Mutex<Table>);

#[derive(Default)]
struct Table {
    counters: BTreeMap<Key, Counter>,
    swept_at: Option<Duration>,
}

struct Counter {
    /// `u64::MAX` for the life of a grant.
    period_ms: u64,
    touched_ms: u64,
    /// The oldest first.
    slices: VecDeque<Slice>,
    lease: Lease,
}

#[derive(Clone, Copy)]
struct Slice {
    last_ms: u64,
    calls: u32,
}

impl Limit<'_> {
    fn key(&self, subject: Owner, grant: Option<Owner>) -> Key {
        let owner = grant.filter(|_| self.layer == GRANT).unwrap_or(subject);
        (owner, self.rule.rate.counter)
    }
}

impl Counts {
    /// Counts a call against all of `limits`, or if an enforced one is reached, against none.
    /// Beside the charge is a limit that is only observed, and was reached.
    pub fn charge<'a>(
        &self,
        limits: &[Limit<'a>],
        (subject, grant): (Owner, Option<Owner>),
        now: Duration,
    ) -> Result<(Charge, Option<Reached<'a>>), Reached<'a>> {
        let (mut table, at) = (self.0.lock(), now.as_millis() as u64);
        let (mut counters, mut refused, mut observed) = (Vec::new(), None::<Reached<'a>>, None);
        for &limit in limits {
            let key = limit.key(subject, grant);
            let wait = match table.open(key, limit.rule, now) {
                Some(counter) => counter.wait(limit.rule.rate.count, at),
                None => Some(Wait::ForMemory),
            };
            match wait {
                None if counters.contains(&key) => {}
                None => counters.push(key),
                Some(wait) if !limit.is_enforced => observed = Some(Reached { limit, wait }),
                Some(wait) if refused.as_ref().is_none_or(|other| other.wait < wait) => {
                    refused = Some(Reached { limit, wait });
                }
                Some(_) => {}
            }
        }
        if let Some(refused) = refused {
            return Err(refused);
        }
        for key in &counters {
            table
                .counters
                .entry(*key)
                .and_modify(|counter| counter.add(at));
        }
        Ok((Charge { at, counters }, observed))
    }

    /// For a call that never left.
    pub fn refund(&self, charge: &Charge) {
        let mut table = self.0.lock();
        for key in &charge.counters {
            let slices = table.counters.get_mut(key).map(|counter| {
                let is_live =
                    |slice: &Slice| slice.last_ms < charge.at.saturating_add(counter.period_ms);
                counter
                    .slices
                    .iter_mut()
                    .find(|slice| slice.last_ms >= charge.at)
                    .filter(|slice| is_live(slice))
            });
            if let Some(slice) = slices.flatten() {
                slice.calls = slice.calls.saturating_sub(1);
            }
        }
    }

    /// How many more calls `rule` admits for `owner`.
    pub fn left(&self, rule: &Rule, owner: Owner, now: Duration) -> u32 {
        let mut table = self.0.lock();
        let counter = table.counters.get_mut(&(owner, rule.rate.counter));
        let spent = counter.map_or(0, |counter| counter.spent(now.as_millis() as u64));
        rule.rate.count.saturating_sub(spent)
    }

    /// For a grant that is gone.
    pub fn forget(&self, owner: Owner) {
        let counters = &mut self.0.lock().counters;
        counters
            .extract_if((owner, 0)..=(owner, u64::MAX), |_, _| true)
            .for_each(drop);
    }

    /// Drops the counters whose calls have all left their period.
    pub fn sweep(&self, now: Duration) {
        self.0.lock().sweep(now);
    }
}

impl Table {
    /// `None` if it is new and the budget has no room. No live counter ever makes way.
    fn open(&mut self, key: Key, rule: &Rule, now: Duration) -> Option<&mut Counter> {
        if !self.counters.contains_key(&key) {
            let take = || Lease::take(Use::Limits, COUNTER_BYTES + size_of::<Slice>());
            let lease = take().or_else(|| {
                let is_due = self
                    .swept_at
                    .is_none_or(|at| now >= at + SWEEP_AT_MOST_EVERY);
                is_due.then(|| self.sweep(now)).and_then(|()| take())
            })?;
            let counter = Counter {
                period_ms: rule
                    .rate
                    .period
                    .map_or(u64::MAX, |period| period.as_millis() as u64),
                touched_ms: 0,
                slices: VecDeque::with_capacity(1),
                lease,
            };
            self.counters.insert(key, counter);
        }
        let counter = self.counters.get_mut(&key)?;
        counter.touched_ms = now.as_millis() as u64;
        Some(counter)
    }

    fn sweep(&mut self, now: Duration) {
        let at = now.as_millis() as u64;
        // One that this very call has opened is still to be charged.
        self.counters
            .retain(|_, counter| counter.spent(at) > 0 || counter.touched_ms == at);
        self.swept_at = Some(now);
    }
}

impl Counter {
    fn spent(&mut self, at: u64) -> u32 {
        let period = self.period_ms;
        while (self
            .slices
            .pop_front_if(|oldest| oldest.last_ms.saturating_add(period) <= at))
        .is_some()
        {}
        self.slices
            .iter()
            .fold(0, |sum, slice| sum.saturating_add(slice.calls))
    }

    /// `None` if there is room for one more call.
    fn wait(&mut self, count: u32, at: u64) -> Option<Wait> {
        let mut excess = i64::from(self.spent(at).checked_sub(count)?);
        if self.period_ms == u64::MAX {
            return Some(Wait::InVain);
        }
        let freeing = self.slices.iter().find(|slice| {
            excess -= i64::from(slice.calls);
            excess < 0
        });
        let free_at = freeing.map_or(at, |slice| slice.last_ms + self.period_ms);
        Some(Wait::For(Duration::from_millis(free_at - at)))
    }

    fn add(&mut self, at: u64) {
        let width = (self.period_ms / SLICES).max(1);
        let is_new = self
            .slices
            .back()
            .is_none_or(|last| last.last_ms / width < at / width);
        // With no room, the newest slice grows instead, which only ever counts a call for longer.
        if is_new && self.make_room() {
            self.slices.push_back(Slice {
                last_ms: at,
                calls: 0,
            });
        }
        if let Some(last) = self.slices.back_mut() {
            (last.last_ms, last.calls) = (last.last_ms.max(at), last.calls.saturating_add(1));
        }
    }

    fn make_room(&mut self) -> bool {
        let length = self.slices.len();
        if length == self.slices.capacity() {
            let more = length.clamp(1, 8);
            if !self
                .lease
                .resize(COUNTER_BYTES + (length + more) * size_of::<Slice>())
            {
                return false;
            }
            self.slices.reserve_exact(more);
        }
        true
    }
}

impl Reached<'_> {
    pub fn is_for_want_of_memory(&self) -> bool {
        self.wait == Wait::ForMemory
    }

    pub fn blame(&self) -> Blame {
        Blame {
            layer: self.limit.layer.to_owned(),
            rule: self.limit.rule.text().to_owned(),
            field: None,
        }
    }

    pub fn problem(&self) -> Problem {
        let (rule, list) = (
            shown(self.limit.layer, self.limit.rule),
            list_name(self.limit.layer, "limits"),
        );
        let cause = format!("The limit {rule} in {list} is reached");
        match self.wait {
            Wait::For(wait) => Code::LimitReached
                .because(
                    cause,
                    format!(
                        "Try again in {}",
                        clock::readable(wait.max(Duration::from_secs(1)))
                    ),
                )
                .with_retry_after(Some(wait)),
            Wait::InVain => Code::LimitReached.because(
                cause,
                "It lasts as long as the grant, so waiting does not help",
            ),
            Wait::ForMemory => Code::RequestRefused
                .because(
                    format!(
                        "The proxy's memory for counting calls is full, so it can't apply {rule}"
                    ),
                    "Try again later, or give limits shorter periods",
                )
                .with_status(StatusCode::SERVICE_UNAVAILABLE),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;
    use crate::policy::List;

    const OWNERS: (Owner, Option<Owner>) = (Owner::WORKLOAD, None);

    fn enforced(rule: &Rule) -> Limit<'_> {
        Limit {
            rule,
            layer: "policy",
            is_enforced: true,
        }
    }

    #[test]
    fn no_period_ever_holds_more_than_the_count_and_retry_after_is_true() {
        let gaps = vec((0..3u32, 0..60u64), 1..200);
        crate::base::seeded::check((1..12usize, gaps), |(count, gaps)| {
            let rule = Rule::parse(&format!("{count}/32s * *"), List::Limits).unwrap();
            let (counts, limits) = (Counts::default(), [enforced(&rule)]);
            let (mut now, mut admitted) = (0, Vec::new());
            let within = |admitted: &[u64], now: u64, span| {
                admitted.iter().filter(|at| now - **at < span).count()
            };
            for (scale, gap) in gaps {
                now += gap * 20u64.pow(scale);
                counts.sweep(Duration::from_millis(now));
                if let Err(reached) = counts.charge(&limits, OWNERS, Duration::from_millis(now)) {
                    // A call is counted for at most a slice too long.
                    assert!(within(&admitted, now, 33_000) >= count);
                    now += reached.problem().retry_after.unwrap().as_millis() as u64;
                    assert!(
                        counts
                            .charge(&limits, OWNERS, Duration::from_millis(now - 1))
                            .is_err()
                    );
                    assert!(
                        counts
                            .charge(&limits, OWNERS, Duration::from_millis(now))
                            .is_ok()
                    );
                }
                admitted.push(now);
                assert!(within(&admitted, now, 32_000) <= count);
            }
        });
    }

    #[test]
    fn a_call_counts_against_all_of_its_limits_or_none() {
        let parse = |text| Rule::parse(text, List::Limits).unwrap();
        let [tight, loose, same] = ["1/1h a.b", "5/1h * *", "9/60m * /api/rpc/A/b/"].map(parse);
        let (counts, now) = (Counts::default(), Duration::ZERO);
        let limits = [&tight, &loose, &same].map(enforced);
        let left = || [&tight, &loose, &same].map(|rule| counts.left(rule, Owner::WORKLOAD, now));
        let (charge, _) = counts.charge(&limits, OWNERS, now).ok().unwrap();
        assert!(counts.charge(&limits, OWNERS, now).is_err());
        assert_eq!(left(), [0, 4, 8]);
        counts.refund(&charge);
        assert_eq!(left(), [1, 5, 9]);
    }
}
