//! The one budget for what callers can make the proxy hold, beyond each connection's fixed share.
//!
//! Each use has bytes of its own, which no other can take, and may borrow from a common pool up to
//! a ceiling. `docs/security.md` has the sum.

use parking_lot::Mutex;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const COMMON: usize = 20 * MIB;

static BUDGET: Mutex<Budget> = Mutex::new(Budget::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    LargeHeads,
    SmallBodies,
    LargeBodies,
    /// Buffers that only make a transfer faster.
    Transfers,
    /// What HTTP/2 lets the upstream send ahead, for the same end.
    Windows,
    Limits,
    Grants,
}

impl Use {
    const COUNT: usize = Self::Grants as usize + 1;

    /// Its own bytes, and its ceiling.
    const fn share(self) -> (usize, usize) {
        match self {
            Self::LargeHeads => (MIB, 16 * MIB),
            Self::SmallBodies => (2 * MIB, 8 * MIB),
            Self::LargeBodies => (MIB, 16 * MIB),
            Self::Transfers => (2 * MIB, 8 * MIB),
            Self::Windows => (3 * MIB, 12 * MIB),
            Self::Limits => (2 * MIB, 16 * MIB),
            Self::Grants => (8 * MIB, 8 * MIB + COMMON),
        }
    }
}

struct Budget {
    held: [usize; Use::COUNT],
    borrowed: usize,
}

impl Budget {
    const fn new() -> Self {
        Self {
            held: [0; Use::COUNT],
            borrowed: 0,
        }
    }

    /// Swaps `old` bytes of a use for `new` ones, if there is room.
    fn resize(&mut self, purpose: Use, old: usize, new: usize) -> bool {
        let (own, ceiling) = purpose.share();
        let held = &mut self.held[purpose as usize];
        let wanted = (*held - old).saturating_add(new);
        if wanted > ceiling {
            return false;
        }
        let borrowed = self.borrowed - held.saturating_sub(own) + wanted.saturating_sub(own);
        if borrowed > COMMON {
            return false;
        }
        (*held, self.borrowed) = (wanted, borrowed);
        true
    }
}

/// Bytes of the budget, which go back when it is dropped.
#[derive(Debug)]
pub struct Lease {
    purpose: Use,
    bytes: u32,
}

impl Lease {
    pub const fn empty(purpose: Use) -> Self {
        Self { purpose, bytes: 0 }
    }

    pub fn take(purpose: Use, bytes: usize) -> Option<Self> {
        let mut lease = Self::empty(purpose);
        lease.resize(bytes).then_some(lease)
    }

    pub fn purpose(&self) -> Use {
        self.purpose
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Whether it now holds `bytes`. If not, it holds what it did. Shrinking always works.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let old = self.bytes as usize;
        let fits = bytes == old || BUDGET.lock().resize(self.purpose, old, bytes);
        if fits {
            self.bytes = bytes as u32;
        }
        fits
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        self.resize(bytes.min(self.bytes as usize));
    }

    pub fn release(&mut self) {
        self.resize(0);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::sample::select;

    use super::*;

    const USES: [Use; Use::COUNT] = [
        Use::LargeHeads,
        Use::SmallBodies,
        Use::LargeBodies,
        Use::Transfers,
        Use::Windows,
        Use::Limits,
        Use::Grants,
    ];

    #[test]
    fn the_sum_is_never_passed_and_no_use_loses_its_own_bytes() {
        let sum = COMMON + USES.iter().map(|purpose| purpose.share().0).sum::<usize>();
        let changes = vec((select(&USES[..]), 0..24 * MIB), 1..40);
        crate::base::seeded::check(changes, |changes| {
            let mut budget = Budget::new();
            for (purpose, bytes) in changes {
                let old = budget.held[purpose as usize];
                let fits = budget.resize(purpose, old, bytes);
                assert!(fits || bytes > old.max(purpose.share().0));
                assert!(budget.held.iter().sum::<usize>() <= sum);
            }
        });
    }
}
