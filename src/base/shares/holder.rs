//! Whom something scarce is counted against.

use crate::base::key::Key;

/// A subject, or one of the grants that share its part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Holder {
    pub subject: Key,
    pub grant: Option<Key>,
}

impl Holder {
    /// The proxy itself, which is held to the budget alone.
    pub const PROXY: Self = Self::of(Key([1; 16]));
    /// All callers that are not yet known.
    pub const UNKNOWN: Self = Self::of(Key([2; 16]));
    /// Those of them that have taken their time, so that a new connection gets its turn first.
    pub(super) const LINGERING: Self = Self::UNKNOWN.with_grant(Key([0; 16]));
    /// Connections that are only answered once: the admin port's, and those that are turned away.
    pub(super) const VISITORS: Self = Self::of(Key([4; 16]));
    /// Callers whose handles a ledger is looking up, and has not met before.
    pub const LOOKED_UP: Self = Self::of(Key([5; 16]));
    const HOSTS: Self = Self::of(Key([3; 16]));

    pub const fn of(subject: Key) -> Self {
        Self {
            subject,
            grant: None,
        }
    }

    pub const fn with_grant(self, grant: Key) -> Self {
        Self {
            grant: Some(grant),
            ..self
        }
    }

    /// Whoever manages this user's grants. It must not depend on what the user's agents hold.
    pub const fn host_of(user: Key) -> Self {
        Self::HOSTS.with_grant(user)
    }

    /// Its subject, and then itself if it is a grant.
    pub(super) fn accounts(self) -> impl Iterator<Item = Self> {
        std::iter::once(Self::of(self.subject)).chain(self.grant.map(|_| self))
    }
}
