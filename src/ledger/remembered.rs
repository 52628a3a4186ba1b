//! What the replies to a grant and its descendants have told it.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::base::shares::{Holder, Lease, Use};
use crate::rules::Memory;

/// For each name.
pub const MAX_VALUES: usize = 1000;
/// A value's place in a set.
pub const VALUE_BYTES: usize = 128;
/// A set with no values.
const SET_BYTES: usize = 512;

/// The ledger keeps it up to date for as long as a call holds its grant.
#[derive(Default)]
pub struct Remembered(Mutex<State>);

#[derive(Default)]
struct State {
    sets: Vec<Set>,
    /// Runs that were sent, and whose outcome is pending or unknown.
    unsettled: u32,
}

struct Set {
    name: Box<str>,
    values: LruCache<Box<str>, ()>,
    lease: Lease,
}

impl Memory for Remembered {
    fn recalls(&self, name: &str, value: &str) -> bool {
        let state = self.0.lock();
        (state.sets.iter()).any(|set| &*set.name == name && set.values.contains(value))
    }
}

impl Remembered {
    /// The oldest first.
    pub fn values(&self, name: &str) -> Vec<Box<str>> {
        let state = self.0.lock();
        let set = state.sets.iter().filter(|set| &*set.name == name);
        Vec::from_iter(set.flat_map(|set| set.values.iter().rev().map(|(value, ())| value.clone())))
    }

    pub fn unsettled(&self) -> u32 {
        self.0.lock().unsettled
    }

    pub(super) fn set_runs(&self, unsettled: u32) {
        self.0.lock().unsettled = unsettled;
    }

    pub(super) fn count_runs(&self, change: i32) {
        let mut state = self.0.lock();
        state.unsettled = state.unsettled.saturating_add_signed(change);
    }

    /// Where the share has no room, the name's oldest values make way. Whether none had to.
    pub(super) fn add(&self, name: &str, values: &[String], holder: Holder) -> bool {
        let sets = &mut self.0.lock().sets;
        let index = sets.iter().position(|set| &*set.name == name);
        let mut set = index.map_or_else(
            || Set {
                name: name.into(),
                values: LruCache::unbounded(),
                lease: Lease::empty(Use::Values, holder),
            },
            |index| sets.swap_remove(index),
        );
        let mut bytes = set.lease.amount().max(SET_BYTES);
        for value in values {
            if set.values.put(value.as_str().into(), ()).is_none() {
                bytes += value.len() + VALUE_BYTES;
            }
        }
        let (most, mut has_room) = (set.values.len(), true);
        while set.values.len() > MAX_VALUES || !set.lease.resize(bytes) {
            has_room &= set.values.len() > MAX_VALUES;
            let Some((oldest, ())) = set.values.pop_lru() else {
                return false;
            };
            bytes -= oldest.len() + VALUE_BYTES;
        }
        // Only a change of its limit makes it give back the room in its table.
        if set.values.len() < most {
            set.values.resize(NonZeroUsize::MIN.saturating_add(most));
            set.values.resize(NonZeroUsize::MAX);
        }
        sets.push(set);
        has_room
    }
}
