//! An amount of something scarce, held for somebody.

use std::sync::LazyLock;

use parking_lot::Mutex;

use super::books::{Books, Use};
use super::holder::Holder;

pub(super) static BOOKS: LazyLock<Mutex<Books>> = LazyLock::new(Mutex::default);

/// Call it before anybody but the proxy holds anything.
pub fn configure(connections: usize, is_shared: bool) {
    let mut books = BOOKS.lock();
    (books.connections, books.is_shared) = (connections, is_shared);
}

impl Holder {
    /// With users off, all that is held.
    pub fn holds(self, purpose: Use) -> usize {
        let books = BOOKS.lock();
        match books.is_shared {
            true => books.held_by(self, purpose),
            false => books.held(purpose),
        }
    }
}

/// It goes back when it is dropped.
#[derive(Debug)]
pub struct Lease {
    purpose: Use,
    holder: Holder,
    amount: u32,
}

impl Lease {
    pub const fn empty(purpose: Use, holder: Holder) -> Self {
        Self {
            purpose,
            holder,
            amount: 0,
        }
    }

    pub fn take(purpose: Use, holder: Holder, amount: usize) -> Option<Self> {
        let mut lease = Self::empty(purpose, holder);
        lease.resize(amount).then_some(lease)
    }

    /// One connection, which its holder has whatever else it holds.
    pub(super) fn connection(holder: Holder) -> Self {
        BOOKS.lock().enter(holder, Use::Connections, 0, 1);
        Self {
            purpose: Use::Connections,
            holder,
            amount: 1,
        }
    }

    pub fn purpose(&self) -> Use {
        self.purpose
    }

    pub fn holder(&self) -> Holder {
        self.holder
    }

    pub fn amount(&self) -> usize {
        self.amount as usize
    }

    pub fn is_empty(&self) -> bool {
        self.amount == 0
    }

    /// Whether it now holds `new`. If not, it holds what it did. Shrinking always works.
    pub fn resize(&mut self, new: usize) -> bool {
        let old = self.amount();
        if new != old {
            let mut books = BOOKS.lock();
            if new > old && !books.allows(self.holder, self.purpose, old, new) {
                return false;
            }
            books.enter(self.holder, self.purpose, old, new);
            self.amount = new as u32;
        }
        true
    }

    pub fn shrink_to(&mut self, amount: usize) {
        self.resize(amount.min(self.amount()));
    }

    pub fn release(&mut self) {
        self.resize(0);
    }

    /// Fails, and stays as it was, if that holder's share has no room.
    pub(super) fn pass_to(&mut self, holder: Holder) -> Result<(), Use> {
        let (purpose, amount) = (self.purpose, self.amount());
        if self.is_empty() {
            self.holder = holder;
            return Ok(());
        }
        let mut books = BOOKS.lock();
        books.enter(self.holder, purpose, amount, 0);
        let fits = books.allows(holder, purpose, 0, amount);
        if fits {
            self.holder = holder;
        }
        books.enter(self.holder, purpose, 0, amount);
        fits.then_some(()).ok_or(purpose)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}
