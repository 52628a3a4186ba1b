//! Who was lately held to their share, for `/status`. No metric may name a caller.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use crate::audit::{Capped, Id};

const REMEMBERED: usize = 16;
const REMEMBERED_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Crowding(Mutex<VecDeque<Entry>>);

#[derive(Clone, PartialEq, Serialize)]
pub struct HeldBack {
    /// `None` for callers that are not known.
    pub subject: Option<Capped>,
    pub grant_id: Option<Id>,
    pub label: Option<Box<str>>,
    pub resource: String,
}

#[derive(Clone, Serialize)]
pub struct Entry {
    #[serde(flatten)]
    who: HeldBack,
    refusals: u64,
    #[serde(skip)]
    last: Instant,
}

impl Crowding {
    pub fn note(&self, who: HeldBack) {
        let mut entries = self.0.lock();
        let earlier = entries.iter().position(|entry| entry.who == who);
        let earlier = earlier.and_then(|index| entries.remove(index));
        entries.push_front(Entry {
            who,
            refusals: earlier.map_or(0, |entry| entry.refusals) + 1,
            last: Instant::now(),
        });
        entries.truncate(REMEMBERED);
    }

    /// The latest first.
    pub fn recent(&self) -> Vec<Entry> {
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.last.elapsed() < REMEMBERED_FOR);
        entries.iter().cloned().collect()
    }
}
