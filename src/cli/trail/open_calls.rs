//! Makes one call of a `start` and its `request`, in bounded memory.

use std::collections::HashMap;

use super::line::{Event, Line};
use crate::base::fingerprint::fingerprint;

/// The text of some 50,000 calls, which is far more than a proxy has open.
const MAX_BYTES: usize = 16 * 1024 * 1024;
const MAX_HALVES: usize = 400_000;

/// Both maps go by the hash of a call's id.
#[derive(Default)]
pub struct OpenCalls {
    starts: HashMap<u64, (Line, usize)>,
    bytes: usize,
    /// What was passed on without its other half. Rotated files often come newest first.
    halves: HashMap<u64, Event>,
}

impl OpenCalls {
    /// Passes on any line but a `start`, which is held until its `request` takes its place.
    pub fn add(&mut self, mut line: Line, bytes: usize, visit: &mut impl FnMut(Line)) {
        let id = fingerprint(&line.request_id);
        match line.event {
            Event::Start if self.halves.contains_key(&id) || self.starts.contains_key(&id) => {}
            Event::Start => {
                self.starts.insert(id, (line, bytes));
                self.bytes += bytes;
            }
            Event::Request => {
                match self.starts.remove(&id) {
                    Some((_, bytes)) => self.bytes -= bytes,
                    None => {
                        line.is_repeat = self.halves.insert(id, line.event) == Some(Event::Start)
                    }
                }
                visit(line);
            }
            _ => visit(line),
        }
        if self.halves.len() > MAX_HALVES {
            self.halves.clear();
        }
        if self.bytes > MAX_BYTES {
            self.give_up(visit);
        }
    }

    /// Passes on each `start` that still has no `request`, the oldest first.
    pub fn give_up(&mut self, visit: &mut impl FnMut(Line)) {
        let mut starts = Vec::from_iter(self.starts.drain());
        starts.sort_by_key(|(id, (line, _))| (line.time, *id));
        for (id, (line, _)) in starts {
            self.halves.insert(id, Event::Start);
            visit(line);
        }
        self.bytes = 0;
    }
}
