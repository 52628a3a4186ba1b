//! What the replies to a grant and its descendants have told it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::shares::{Holder, Lease, Use};
use crate::rules::Memory;

/// For each name.
pub const MAX_VALUES: usize = 1000;
/// A value's place in a set's two maps.
const VALUE_BYTES: usize = 128;
/// A set's first nodes.
const SET_BYTES: usize = 512;

/// The ledger keeps it up to date for as long as a call holds its grant.
#[derive(Default)]
pub struct Remembered(Mutex<State>);

#[derive(Default)]
struct State {
    sets: Vec<(Box<str>, Set)>,
    /// Runs that were sent, and whose outcome is pending or unknown.
    unsettled: u32,
}

struct Set {
    places: HashMap<Arc<str>, u64>,
    /// The oldest first.
    by_place: BTreeMap<u64, Arc<str>>,
    lease: Lease,
}

impl Memory for Remembered {
    fn recalls(&self, name: &str, value: &str) -> bool {
        let state = self.0.lock();
        (state.sets.iter()).any(|(own, set)| &**own == name && set.places.contains_key(value))
    }
}

impl Remembered {
    /// The oldest first.
    pub fn values(&self, name: &str) -> Vec<Arc<str>> {
        let state = self.0.lock();
        let set = state.sets.iter().filter(|(own, _)| &**own == name);
        Vec::from_iter(set.flat_map(|(_, set)| set.by_place.values().cloned()))
    }

    pub fn unsettled(&self) -> u32 {
        self.0.lock().unsettled
    }

    pub(super) fn count_runs(&self, change: i32) {
        let mut state = self.0.lock();
        state.unsettled = state.unsettled.saturating_add_signed(change);
    }

    /// Where the share has no room, the name's oldest values make way. Whether none had to.
    pub(super) fn add(&self, name: &str, values: &[String], holder: Holder) -> bool {
        let sets = &mut self.0.lock().sets;
        let index = sets.iter().position(|(own, _)| &**own == name);
        let index = index.unwrap_or_else(|| {
            sets.push((name.into(), Set::new(holder)));
            sets.len() - 1
        });
        let set = &mut sets[index].1;
        let mut bytes = set.lease.amount().max(SET_BYTES);
        for value in values {
            bytes += set.add(value);
        }
        let mut has_room = true;
        while !set.places.is_empty() {
            if set.places.len() <= MAX_VALUES {
                if set.lease.resize(bytes) {
                    set.places.shrink_to(2 * set.places.len());
                    return has_room;
                }
                has_room = false;
            }
            bytes -= set.forget_oldest();
        }
        sets.swap_remove(index);
        has_room
    }
}

impl Set {
    fn new(holder: Holder) -> Self {
        Self {
            places: HashMap::new(),
            by_place: BTreeMap::new(),
            lease: Lease::empty(Use::Values, holder),
        }
    }

    /// One that it has becomes the newest. It gives the bytes that it has grown by.
    fn add(&mut self, value: &str) -> usize {
        let place = self
            .by_place
            .last_key_value()
            .map_or(0, |(last, _)| last + 1);
        let earlier = (self.places.get(value)).and_then(|place| self.by_place.remove(place));
        let grown = earlier.as_ref().map_or(value.len() + VALUE_BYTES, |_| 0);
        let value = earlier.unwrap_or_else(|| value.into());
        self.places.insert(value.clone(), place);
        self.by_place.insert(place, value);
        grown
    }

    fn forget_oldest(&mut self) -> usize {
        self.by_place.pop_first().map_or(0, |(_, value)| {
            self.places.remove(&value);
            value.len() + VALUE_BYTES
        })
    }
}
