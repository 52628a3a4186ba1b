//! The thread's time. Each holder has a slice of each round, and one that has used it up waits
//! until all others have had their turn.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::task::Waker;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::holder::Holder;

pub const SLICE: Duration = Duration::from_micros(500);
/// A turn can't be cut short, so those who take this long go one to a round.
const LONG_TURN: Duration = Duration::from_millis(2);
/// About as many as a slice serves. Waking more would only have them wait again.
const WOKEN_AT_ONCE: usize = 32;
/// With nobody waiting there are no rounds, so this many holders bring one about.
const MAX_REMEMBERED: usize = 1024;
const MAX_ROUNDS_FOR_NEWCOMERS: usize = 8;

pub static TURNS: LazyLock<Mutex<Turns>> = LazyLock::new(Mutex::default);
static ROUND_IS_DUE: Notify = Notify::const_new();

/// A task's place in its holder's queue, from when it first waits until it runs.
pub type Ticket = Option<u64>;

#[derive(Default)]
pub struct Turns {
    spent: HashMap<Holder, Duration>,
    waiting: HashMap<Holder, BTreeMap<u64, Waker>>,
    /// Those that have had a long turn since they last stopped waiting.
    heavy: HashSet<Holder>,
    tickets: u64,
}

impl Turns {
    /// If not, `waker` is woken in a later round.
    pub fn may_run(&mut self, holder: Holder, ticket: &mut Ticket, waker: &Waker) -> bool {
        let is_next = ticket.is_some() || !self.waiting.contains_key(&holder);
        if is_next && has_time(&self.spent, holder) {
            *ticket = None;
            return true;
        }
        self.tickets += 1;
        let queue = self.waiting.entry(holder).or_default();
        queue.insert(*ticket.get_or_insert(self.tickets), waker.clone());
        ROUND_IS_DUE.notify_one();
        false
    }

    pub fn spend(&mut self, holder: Holder, time: Duration) {
        for account in holder.accounts() {
            *self.spent.entry(account).or_default() += time;
        }
        if time >= LONG_TURN {
            self.heavy.insert(holder);
        }
        if self.spent.len() > MAX_REMEMBERED {
            ROUND_IS_DUE.notify_one();
        }
    }

    /// Whether anyone is still waiting.
    fn next_round(&mut self) -> bool {
        self.spent.retain(|holder, spent| {
            *spent = spent.saturating_sub(slice(*holder));
            !spent.is_zero()
        });
        let mut queues = Vec::from_iter(&mut self.waiting);
        queues.retain(|(holder, _)| has_time(&self.spent, **holder));
        // The first may use its subject's slice up, so it is the one that has waited longest.
        queues.sort_by_key(|(_, queue)| queue.keys().next().copied());
        let mut has_heavy = false;
        for (holder, queue) in queues {
            if self.heavy.contains(holder) && std::mem::replace(&mut has_heavy, true) {
                continue;
            }
            let first = std::iter::from_fn(|| queue.pop_first()).take(WOKEN_AT_ONCE);
            first.for_each(|(_, waker)| waker.wake());
        }
        self.waiting.retain(|_, queue| !queue.is_empty());
        (self.heavy)
            .retain(|holder| self.waiting.contains_key(holder) || self.spent.contains_key(holder));
        !self.waiting.is_empty()
    }
}

/// A grant leaves half of its subject's slice to the others.
fn slice(holder: Holder) -> Duration {
    holder.grant.map_or(SLICE, |_| SLICE / 2)
}

fn has_time(spent: &HashMap<Holder, Duration>, holder: Holder) -> bool {
    (holder.accounts()).all(|account| spent.get(&account) < Some(&slice(account)))
}

/// Gives new connections their first turn, so that a flood can't push them out before it.
pub async fn let_newcomers_in() {
    for _ in 0..MAX_ROUNDS_FOR_NEWCOMERS {
        tokio::task::yield_now().await;
        if !TURNS.lock().waiting.contains_key(&Holder::UNKNOWN) {
            return;
        }
    }
}

/// Starts a round whenever somebody waits and nobody else has work, so no time is lost.
pub async fn deal_turns() {
    loop {
        ROUND_IS_DUE.notified().await;
        loop {
            tokio::task::yield_now().await;
            if !TURNS.lock().next_round() {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::Wake;

    use super::*;
    use crate::base::key::Key;

    const ALICE: Holder = Holder::of(Key([10; 16]));
    const AGENT: Holder = ALICE.with_grant(Key([11; 16]));

    #[test]
    fn a_holder_sits_out_what_it_overspent_and_nobody_else_does() {
        let (mut turns, mut ticket) = (Turns::default(), None);
        turns.spend(ALICE, 3 * SLICE);
        for _ in 0..3 {
            assert!(!turns.may_run(ALICE, &mut ticket, Waker::noop()));
            assert!(turns.may_run(Holder::UNKNOWN, &mut None, Waker::noop()));
            turns.next_round();
        }
        assert!(turns.may_run(ALICE, &mut ticket, Waker::noop()));
    }

    #[test]
    fn a_grant_leaves_time_for_its_subjects_others() {
        let mut turns = Turns::default();
        turns.spend(AGENT, SLICE / 2);
        assert!(!turns.may_run(AGENT, &mut None, Waker::noop()));
        assert!(turns.may_run(ALICE.with_grant(Key([12; 16])), &mut None, Waker::noop()));
    }

    #[test]
    fn of_a_subjects_grants_the_one_that_has_waited_longest_goes_first() {
        struct Task(u8, Arc<Mutex<Vec<u8>>>);
        impl Wake for Task {
            fn wake(self: Arc<Self>) {
                self.1.lock().push(self.0);
            }
        }
        let (mut turns, woken) = (Turns::default(), Arc::default());
        turns.spend(ALICE, SLICE);
        for number in 0..20 {
            let waker = Arc::new(Task(number, Arc::clone(&woken))).into();
            turns.may_run(ALICE.with_grant(Key([number; 16])), &mut None, &waker);
        }
        turns.next_round();
        assert_eq!(*woken.lock(), Vec::from_iter(0..20));
    }

    #[test]
    fn those_that_take_long_turns_go_one_to_a_round() {
        let mut turns = Turns::default();
        for holder in [ALICE, Holder::UNKNOWN] {
            turns.spend(holder, LONG_TURN);
            assert!(!turns.may_run(holder, &mut None, Waker::noop()));
        }
        while turns.waiting.len() == 2 {
            turns.next_round();
        }
        assert!(turns.waiting.contains_key(&Holder::UNKNOWN));
        assert!(!turns.next_round());
    }

    #[test]
    fn no_task_passes_those_that_wait() {
        let mut turns = Turns::default();
        turns.spend(ALICE, SLICE);
        let mut tickets = [None; WOKEN_AT_ONCE + 1];
        for ticket in &mut tickets {
            assert!(!turns.may_run(ALICE, ticket, Waker::noop()));
        }
        assert!(turns.next_round());
        assert!(!turns.may_run(ALICE, &mut None, Waker::noop()));
        assert!(turns.may_run(ALICE, &mut tickets[0], Waker::noop()));
    }
}
