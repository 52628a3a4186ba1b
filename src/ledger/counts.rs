//! What each owner has spent of each limit, over a sliding period.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::base::key::Key;
use crate::base::shares::{Holder, Lease, Use};
use crate::rules::{Limit, Rate};

/// What is spent within one such part of a period is one entry, and ends with the last of it.
const SLICES: u32 = 32;
/// An entry of the map, with its share of a node that is half full, and its first slice.
pub const COUNTER_BYTES: usize = 2 * size_of::<(Name, Counter)>() + size_of::<Slice>();
const SWEEP_AT_MOST_EVERY: Duration = Duration::from_secs(1);

/// What a call would spend of one limit.
#[derive(Clone, Copy)]
pub struct Debit {
    /// The grant whose limit it is, or else the subject that a policy's is counted for.
    pub owner: Key,
    /// Whose share its counter grows in: that grant's tree's, or else the subject's.
    pub payer: Holder,
    pub rate: Rate,
    pub amount: u64,
    /// If not, a call that is past it goes ahead, and is not counted against it.
    pub is_enforced: bool,
}

pub enum Outcome {
    /// With a limit that is only observed, and was reached.
    Charged(Charge, Option<Reached>),
    Refused(Reached),
}

#[derive(Clone, Copy)]
pub struct Reached {
    /// The place of its debit among those that were given.
    pub debit: usize,
    pub wait: Wait,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// The subject's share has no room for another counter.
    ForMemory,
    For(Duration),
    InVain,
}

/// What one call has spent.
pub struct Charge {
    pub(super) at: Duration,
    /// One for each counter.
    pub(super) debits: Vec<Debit>,
}

type Name = (Key, u64);
/// When it was last added to, and its sum.
type Slice = (Duration, u64);

/// Times are from any fixed start, and must not go back.
#[derive(Default)]
pub struct Counts {
    counters: BTreeMap<Name, Counter>,
    swept_at: Option<Duration>,
}

struct Counter {
    /// `Duration::MAX` for the life of a grant.
    period: Duration,
    opened: Duration,
    /// The oldest is first.
    slices: VecDeque<Slice>,
    lease: Lease,
}

impl Debit {
    pub fn of(limit: &Limit<'_>, subject: Key, caller: Holder) -> Self {
        let grant = limit.layer.grant();
        Self {
            owner: grant.unwrap_or(subject),
            payer: grant.map_or(Holder::of(caller.subject), |_| caller),
            rate: limit.rule.rate,
            amount: limit.amount,
            is_enforced: limit.layer.is_enforced(),
        }
    }

    fn name(&self) -> Name {
        (self.owner, self.rate.counter)
    }
}

impl Outcome {
    /// `waits` has `None` for each debit that there is room for.
    pub(super) fn of(
        debits: &[Debit],
        waits: impl Iterator<Item = Option<Wait>>,
        at: Duration,
    ) -> Self {
        let (mut made, mut refused, mut observed) = (Vec::<Debit>::new(), None::<Reached>, None);
        for (index, (debit, wait)) in debits.iter().zip(waits).enumerate() {
            let reached = wait.map(|wait| Reached { debit: index, wait });
            match wait {
                // Two limits that differ only in their ceilings share a counter.
                None if made.iter().any(|other| other.name() == debit.name()) => {}
                None => made.push(*debit),
                Some(_) if !debit.is_enforced => observed = reached,
                Some(_) if refused.map(|other| other.wait) < wait => refused = reached,
                Some(_) => {}
            }
        }
        let charged = Self::Charged(Charge { at, debits: made }, observed);
        refused.map_or(charged, Self::Refused)
    }
}

impl Counts {
    pub fn charge(&mut self, debits: &[Debit], now: Duration) -> Outcome {
        let waits = debits.iter().map(|debit| match self.open(debit, now) {
            Some(counter) => counter.wait(debit, now),
            None => Some(Wait::ForMemory),
        });
        let outcome = Outcome::of(debits, waits, now);
        if let Outcome::Charged(charge, _) = &outcome {
            for debit in &charge.debits {
                let counter = self.counters.entry(debit.name());
                counter.and_modify(|counter| counter.add(debit.amount, now));
            }
        }
        outcome
    }

    pub fn refund(&mut self, charge: &Charge) {
        for debit in &charge.debits {
            let Some(counter) = self.counters.get_mut(&debit.name()) else {
                continue;
            };
            let lasted = charge.at..charge.at.saturating_add(counter.period);
            let mut slices = counter.slices.iter_mut();
            if let Some((_, sum)) = slices.find(|(last, _)| lasted.contains(last)) {
                *sum = sum.saturating_sub(debit.amount);
            }
        }
    }

    pub fn spent(&mut self, debit: &Debit, now: Duration) -> u64 {
        let counter = self.counters.get_mut(&debit.name());
        counter.map_or(0, |counter| counter.spent(now))
    }

    /// For a grant that is gone.
    pub fn forget(&mut self, owner: Key) {
        let own = (owner, 0)..=(owner, u64::MAX);
        self.counters.extract_if(own, |_, _| true).for_each(drop);
    }

    /// Drops the counters whose calls have all left their period.
    pub fn sweep(&mut self, now: Duration) {
        // One that this very call has opened is still to be charged.
        (self.counters).retain(|_, counter| counter.spent(now) > 0 || counter.opened == now);
        self.swept_at = Some(now);
    }

    /// `None` if it is new and the budget has no room. No live counter ever makes way.
    fn open(&mut self, debit: &Debit, now: Duration) -> Option<&mut Counter> {
        if !self.counters.contains_key(&debit.name()) {
            let mut counter = Counter::new(debit);
            if counter.is_none() && (self.swept_at).is_none_or(|at| now >= at + SWEEP_AT_MOST_EVERY)
            {
                self.sweep(now);
                counter = Counter::new(debit);
            }
            self.counters.insert(debit.name(), counter?);
        }
        let counter = self.counters.get_mut(&debit.name())?;
        counter.opened = now;
        Some(counter)
    }
}

impl Counter {
    /// A grant paid for its counters when it was issued.
    fn new(debit: &Debit) -> Option<Self> {
        let bytes = debit.payer.grant.map_or(COUNTER_BYTES, |_| 0);
        Some(Self {
            period: debit.rate.period.unwrap_or(Duration::MAX),
            opened: Duration::ZERO,
            slices: VecDeque::with_capacity(1),
            lease: Lease::take(Use::Counts, debit.payer, bytes)?,
        })
    }

    fn spent(&mut self, now: Duration) -> u64 {
        let is_over = |(last, _): &mut Slice| last.saturating_add(self.period) <= now;
        while self.slices.pop_front_if(is_over).is_some() {}
        self.slices.iter().map(|(_, sum)| sum).sum()
    }

    /// `None` if there is room for `debit`.
    fn wait(&mut self, debit: &Debit, now: Duration) -> Option<Wait> {
        let mut total = self.spent(now) + debit.amount;
        (total > debit.rate.ceiling).then(|| {
            let freeing = self.slices.iter().find(|(_, sum)| {
                total -= sum;
                total <= debit.rate.ceiling
            });
            let free_at = freeing
                .zip(debit.rate.period)
                .map(|((last, _), period)| *last + period);
            free_at.map_or(Wait::InVain, |free_at| Wait::For(free_at - now))
        })
    }

    fn add(&mut self, amount: u64, now: Duration) {
        let slice = |at: Duration| at.as_nanos() / (self.period / SLICES).as_nanos();
        let is_new = (self.slices.back()).is_none_or(|(last, _)| slice(*last) < slice(now));
        // With no room, the newest slice grows instead, which only ever counts a call for longer.
        if is_new && self.make_room() {
            self.slices.push_back((now, 0));
        }
        if let Some((last, sum)) = self.slices.back_mut() {
            (*last, *sum) = (now.max(*last), *sum + amount);
        }
    }

    fn make_room(&mut self) -> bool {
        let length = self.slices.len();
        if length < self.slices.capacity() {
            return true;
        }
        let more = length.min(8);
        let bytes = self.lease.amount() + more * size_of::<Slice>();
        let has_room = self.lease.resize(bytes);
        if has_room {
            self.slices.reserve_exact(more);
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;
    use crate::rules::{List, Rule};

    fn debit(limit: &str, amount: u64) -> Debit {
        Debit {
            owner: Key::WORKLOAD,
            payer: Holder::of(Key::WORKLOAD),
            rate: Rule::parse(limit, List::Limits).unwrap().rate,
            amount,
            is_enforced: true,
        }
    }

    #[test]
    fn no_period_ever_holds_more_than_the_ceiling_and_the_wait_is_true() {
        let calls = vec((0..3u32, 0..60u64, 1..4u64), 1..200);
        crate::base::testing::check((3..12u64, calls), |(ceiling, calls)| {
            let (mut counts, mut now, mut admitted) = (Counts::default(), 0, Vec::new());
            let within = |admitted: &[(u64, u64)], now: u64, span| -> u64 {
                let recent = admitted.iter().filter(|(at, _)| now - at < span);
                recent.map(|(_, amount)| amount).sum()
            };
            for (scale, gap, amount) in calls {
                now += gap * 20u64.pow(scale);
                counts.sweep(Duration::from_millis(now));
                let debits = [debit(&format!("{ceiling}/32s * *"), amount)];
                let mut wait_at = |now| match counts.charge(&debits, Duration::from_millis(now)) {
                    Outcome::Charged(..) => None,
                    Outcome::Refused(reached) => Some(reached.wait),
                };
                if let Some(wait) = wait_at(now) {
                    // A call is counted for at most a slice too long.
                    assert!(within(&admitted, now, 33_000) + amount > ceiling);
                    let Wait::For(wait) = wait else {
                        panic!("no wait is given");
                    };
                    now += wait.as_millis() as u64;
                    assert!(wait_at(now - 1).is_some() && wait_at(now).is_none());
                }
                admitted.push((now, amount));
                assert!(within(&admitted, now, 32_000) <= ceiling);
            }
        });
    }

    #[test]
    fn a_call_counts_against_all_of_its_limits_or_none() {
        let debits = ["1/1h a.b", "5/1h * *", "9/60m * /api/rpc/A/b/"].map(|limit| debit(limit, 1));
        let (mut counts, now) = (Counts::default(), Duration::ZERO);
        let Outcome::Charged(charge, None) = counts.charge(&debits, now) else {
            panic!("the first call is refused");
        };
        assert!(matches!(counts.charge(&debits, now), Outcome::Refused(_)));
        assert_eq!(debits.map(|debit| counts.spent(&debit, now)), [1; 3]);
        counts.refund(&charge);
        assert_eq!(debits.map(|debit| counts.spent(&debit, now)), [0; 3]);
    }
}
