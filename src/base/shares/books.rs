//! The budget, and the rule by which holders share it. `docs/security.md` has the sum.

use foldhash::HashMap;

use super::holder::Holder;

const MIB: usize = 1024 * 1024;
/// The sizes here are for this many connections or fewer, and grow with more.
const SIZED_FOR: usize = 1024;
/// Any use may borrow from this, beyond its own bytes.
const COMMON: usize = 20 * MIB;
/// One in so many connections is kept from calls, so that a host always gets in.
const KEPT_FOR_HOSTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Use {
    /// Only counted, to find whose must make way.
    Connections,
    Calls,
    /// Beyond the little that every connection may have, as with all that follow.
    Heads,
    /// Those that the proxy must read.
    Bodies,
    /// Bodies that are kept only in case they are of use.
    Copies,
    /// The same for large ones, which must leave room for the others.
    LargeCopies,
    /// Buffers that only make a transfer faster.
    Transfers,
    /// What HTTP/2 lets the upstream send ahead, for the same end.
    Windows,
    /// What the kernel may receive ahead, for the same end.
    Sockets,
    Counts,
    Grants,
    /// Those that grants remember.
    Values,
    /// Lines that wait to be written, and the room that an open call keeps for its last.
    Trail,
    /// Lines for calls that were never sent.
    Refusals,
    Logs,
}

impl Use {
    /// Those that a call can't do without.
    pub const REFUSED_FOR: [Self; 8] = [
        Self::Connections,
        Self::Calls,
        Self::Heads,
        Self::Bodies,
        Self::Counts,
        Self::Grants,
        Self::Values,
        Self::Trail,
    ];
    const COUNT: usize = Self::Logs as usize + 1;

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// The bytes that no other use can take, and the most that it can have by borrowing.
    const fn bytes(self) -> Option<(usize, usize)> {
        Some(match self {
            Self::Connections | Self::Calls => return None,
            Self::Heads => (MIB, 16 * MIB),
            Self::Bodies => (4 * MIB, 16 * MIB),
            Self::Copies => (MIB, 8 * MIB),
            Self::LargeCopies => (MIB, 12 * MIB),
            Self::Transfers => (2 * MIB, 8 * MIB),
            Self::Windows => (9 * MIB, 17 * MIB),
            Self::Sockets => (6 * MIB, 14 * MIB),
            Self::Counts => (MIB, 16 * MIB),
            Self::Grants => (10 * MIB, 10 * MIB + COMMON),
            Self::Values => (MIB, 16 * MIB),
            Self::Trail => (2 * MIB, 8 * MIB),
            Self::Refusals => (MIB, MIB),
            Self::Logs => (MIB / 2, MIB / 2),
        })
    }

    /// What is optional leaves half of the pool to what is needed.
    const fn pool(self) -> usize {
        match self {
            Self::Copies | Self::LargeCopies | Self::Transfers | Self::Windows | Self::Sockets => {
                COMMON / 2
            }
            _ => COMMON,
        }
    }
}

pub struct Books {
    pub connections: usize,
    /// If not, there is one holder, who may have everything.
    pub is_shared: bool,
    held: [usize; Use::COUNT],
    borrowed: usize,
    accounts: HashMap<Holder, [u32; Use::COUNT]>,
}

impl Default for Books {
    fn default() -> Self {
        Self {
            connections: SIZED_FOR,
            is_shared: false,
            held: [0; Use::COUNT],
            borrowed: 0,
            accounts: HashMap::default(),
        }
    }
}

impl Books {
    pub fn held(&self, purpose: Use) -> usize {
        self.held[purpose as usize]
    }

    pub fn held_by(&self, holder: Holder, purpose: Use) -> usize {
        (self.accounts.get(&holder)).map_or(0, |held| held[purpose as usize] as usize)
    }

    /// Whether one of the holder's leases may grow from `old` to `new`.
    ///
    /// A subject may hold half as much as stays free, and a grant four fifths of what its subject's
    /// others leave of that. A first lease may take half of what is free. So a newcomer finds room.
    pub fn allows(&self, holder: Holder, purpose: Use, old: usize, new: usize) -> bool {
        let free = self.free(purpose) + old;
        if !self.is_shared || holder == Holder::PROXY {
            return new <= free;
        }
        let besides = |holder| self.held_by(holder, purpose) - old;
        let (own, subjects) = (besides(holder), besides(Holder::of(holder.subject)));
        let part = match subjects {
            0 => return new <= free.div_ceil(2),
            _ => (free + subjects) / 3,
        };
        let left = part.saturating_sub(subjects - own);
        match holder.grant {
            Some(_) if own > 0 => own + new <= left * 4 / 5,
            _ => own + new <= left,
        }
    }

    pub fn enter(&mut self, holder: Holder, purpose: Use, old: usize, new: usize) {
        let (own, _) = self.sizes(purpose).unwrap_or((usize::MAX, 0));
        let held = &mut self.held[purpose as usize];
        self.borrowed -= held.saturating_sub(own);
        *held = *held - old + new;
        self.borrowed += held.saturating_sub(own);
        let is_shared = self.is_shared && holder != Holder::PROXY;
        for account in holder.accounts().filter(|_| is_shared) {
            let held = self.accounts.entry(account).or_default();
            held[purpose as usize] = held[purpose as usize] - old as u32 + new as u32;
            if held.iter().all(|amount| *amount == 0) {
                self.accounts.remove(&account);
            }
        }
    }

    fn free(&self, purpose: Use) -> usize {
        let held = self.held[purpose as usize];
        let Some((own, ceiling)) = self.sizes(purpose) else {
            let kept = (self.connections.div_ceil(KEPT_FOR_HOSTS)).min(self.connections - 1);
            return (self.connections - kept * usize::from(self.is_shared)).saturating_sub(held);
        };
        let pool = self.scaled(purpose.pool()).saturating_sub(self.borrowed);
        (own.saturating_sub(held) + pool).min(ceiling.saturating_sub(held))
    }

    fn sizes(&self, purpose: Use) -> Option<(usize, usize)> {
        let (own, ceiling) = purpose.bytes()?;
        Some((self.scaled(own), self.scaled(ceiling)))
    }

    fn scaled(&self, bytes: usize) -> usize {
        bytes / SIZED_FOR * self.connections.max(SIZED_FOR)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option;
    use proptest::sample::select;

    use super::*;
    use crate::base::key::Key;

    fn shared(connections: usize) -> Books {
        Books {
            connections,
            is_shared: true,
            ..Books::default()
        }
    }

    fn user(number: u8) -> Holder {
        Holder::of(Key([100 + number; 16]))
    }

    fn agent(of: u8, number: u8) -> Holder {
        user(of).with_grant(Key([number; 16]))
    }

    /// How many leases of `size` it got.
    fn take_all(books: &mut Books, holder: Holder, purpose: Use, size: usize) -> usize {
        let mut taken = 0;
        while books.allows(holder, purpose, 0, size) {
            books.enter(holder, purpose, 0, size);
            taken += 1;
        }
        taken
    }

    #[test]
    fn a_lone_handle_has_256_calls_and_four_greedy_ones_leave_room() {
        let mut books = shared(1024);
        assert_eq!(take_all(&mut books, agent(0, 0), Use::Calls, 1), 268);
        assert_eq!(take_all(&mut books, agent(0, 1), Use::Calls, 1), 54);
        let greedy = [1, 2, 3].map(|of| take_all(&mut books, user(of), Use::Calls, 1));
        assert_eq!(greedy, [228, 152, 102]);
        assert_eq!(take_all(&mut books, user(4), Use::Calls, 1), 68);
    }

    #[test]
    fn however_many_are_greedy_connections_are_left_for_hosts() {
        for (connections, for_calls) in [(1, 1), (2, 1), (3, 2), (100, 98), (1024, 1008)] {
            let mut books = shared(connections);
            let taken = (0..100).map(|of| take_all(&mut books, user(of), Use::Calls, 1));
            assert_eq!(taken.sum::<usize>(), for_calls);
        }
    }

    #[test]
    fn with_users_off_one_holder_may_have_everything() {
        let mut books = Books::default();
        assert_eq!(take_all(&mut books, user(0), Use::Calls, 1), 1024);
        assert_eq!(take_all(&mut books, user(0), Use::Bodies, MIB), 16);
    }

    #[test]
    fn more_connections_buy_more_memory() {
        let bodies = |connections| {
            let mut books = Books {
                connections,
                ..Books::default()
            };
            take_all(&mut books, user(0), Use::Bodies, MIB)
        };
        assert_eq!([8, 1024, 1536, 4096].map(bodies), [16, 16, 24, 64]);
    }

    #[test]
    fn what_is_optional_leaves_room_for_what_is_needed() {
        let mut books = Books::default();
        for purpose in [Use::Copies, Use::Transfers, Use::Windows, Use::Sockets] {
            take_all(&mut books, user(0), purpose, 1024);
        }
        assert_eq!(take_all(&mut books, user(0), Use::Bodies, MIB), 14);
    }

    #[test]
    fn the_sum_is_never_passed_and_a_newcomer_has_room() {
        use Use::*;
        let memory = &[
            Heads, Bodies, Copies, Transfers, Windows, Sockets, Counts, Grants, Trail,
        ][..];
        let owned = memory.iter().filter_map(|purpose| purpose.bytes());
        let sum = COMMON + owned.map(|(own, _)| own).sum::<usize>();
        let change = (0..4u8, option::of(0..3u8), select(memory), 0..8 * MIB);
        crate::base::testing::check(vec(change, 1..200), |changes| {
            let (mut books, mut leases) = (shared(1024), HashMap::default());
            for (of, grant, purpose, new) in changes {
                let holder = grant.map_or(user(of), |grant| agent(of, grant));
                let lease = leases.entry((holder, purpose)).or_insert(0);
                if new <= *lease || books.allows(holder, purpose, *lease, new) {
                    let old = std::mem::replace(lease, new);
                    books.enter(holder, purpose, old, new);
                    assert!(new <= old || books.allows(user(9), purpose, 0, 1));
                }
                assert!(books.held.iter().sum::<usize>() <= sum);
            }
            for ((holder, purpose), lease) in leases {
                books.enter(holder, purpose, lease, 0);
            }
            assert!(books.accounts.is_empty());
        });
    }
}
