//! One grant: the right to act for one user, within rules, for a time.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Voucher;
use crate::audit::Id;
use crate::base::clock::{self, Moment};
use crate::base::memory::{Lease, Use};
use crate::exchange::AccessToken;
use crate::policy::{Owner, Rules};
use crate::token::users::{Account, User};

const LONGEST_LIFE: Duration = Duration::from_secs(24 * 60 * 60);
/// A grant's place in the two tables, each of which may be half empty.
const TABLE_BYTES: usize = 40;
const ARC_COUNTS: usize = 2 * size_of::<usize>();

/// Rung when a grant's end moves. Grants share them, since one each would be a sixth of its size.
static BELLS: [Notify; 256] = [const { Notify::const_new() }; 256];

pub struct Grant {
    pub id: Id,
    /// A hash of its handle, which also owns the counts of its limits.
    pub key: Owner,
    pub rules: Rules,
    pub label: Option<Box<str>>,
    term: Mutex<Term>,
    lease: Lease,
}

struct Term {
    voucher: Arc<Voucher>,
    /// As `Moment::steady` has it.
    ends: Instant,
    life: Duration,
    is_revoked: bool,
}

impl Grant {
    /// `None` if the budget has no room.
    pub(super) fn new(
        key: Owner,
        rules: Rules,
        label: Option<Box<str>>,
        voucher: Arc<Voucher>,
        life: Duration,
    ) -> Option<Self> {
        let bytes = bytes_for(&rules, label.as_deref());
        Some(Self {
            id: Id::next(),
            key,
            rules,
            label,
            term: Mutex::new(Term {
                voucher,
                ends: Moment::now().steady + life,
                life,
                is_revoked: false,
            }),
            lease: Lease::take(Use::Grants, bytes)?,
        })
    }

    pub fn account(&self) -> Arc<Account> {
        self.term.lock().voucher.account.clone()
    }

    pub fn user(&self) -> User {
        let voucher = &self.term.lock().voucher;
        User {
            account: voucher.account.clone(),
            credential: voucher.credential(),
            span: None,
        }
    }

    /// With its share of its voucher's.
    pub(super) fn bytes(&self) -> usize {
        let voucher = &self.term.lock().voucher;
        self.lease.bytes() + voucher.bytes() / Arc::strong_count(voucher)
    }

    /// Zero once it has ended, for whatever reason.
    pub fn time_left(&self) -> Duration {
        self.term.lock().ends - Moment::now().steady
    }

    pub fn is_live(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// `None` while it is live. For a pass over many, which reads the clocks once.
    pub(super) fn ended_for(&self, now: Moment) -> Option<Duration> {
        now.steady.checked_duration_since(self.term.lock().ends)
    }

    pub fn is_revoked(&self) -> bool {
        self.term.lock().is_revoked
    }

    pub async fn revoked(&self) {
        while !self.is_revoked() {
            self.changed().await;
        }
    }

    /// Returns when its end may have moved. One thread serves all calls, so no change is missed.
    pub async fn changed(&self) {
        self.bell().notified().await;
    }

    fn bell(&self) -> &Notify {
        &BELLS[usize::from(self.key.0[0])]
    }

    /// As it was issued, or last extended.
    pub fn life(&self) -> Duration {
        self.term.lock().life
    }

    pub(super) fn extend(&self, voucher: Arc<Voucher>, life: Duration) {
        let mut term = self.term.lock();
        (term.voucher, term.ends, term.life) = (voucher, Moment::now().steady + life, life);
        self.bell().notify_waiters();
    }

    /// As if its time had run out.
    pub(super) fn end(&self) {
        self.term.lock().ends = Moment::now().steady;
        self.bell().notify_waiters();
    }

    pub(super) fn revoke(&self) {
        self.term.lock().is_revoked = true;
        self.end();
    }
}

fn bytes_for(rules: &Rules, label: Option<&str>) -> usize {
    TABLE_BYTES + ARC_COUNTS + size_of::<Grant>() + rules.bytes() + label.map_or(0, str::len)
}

/// The life that was `asked` for, up to a day, or less if no token could be had for that long.
pub(super) fn life(asked: Duration, user: &User, token: &AccessToken) -> Duration {
    let has_token_for = token.usable_for().max(clock::until(user.credential.expiry));
    asked.min(LONGEST_LIFE).min(has_token_for)
}
