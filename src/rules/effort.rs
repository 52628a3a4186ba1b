//! Bounds the work of one judgement, which grows with the rules times the call's length.

use std::cell::Cell;

/// A step is a byte that is searched, or as much other work: 3 ns at worst.
const MAX_STEPS: usize = 4 * 1024 * 1024;

#[derive(Default)]
pub struct Effort(Cell<usize>);

impl Effort {
    /// Whether the work may be done. Once it may not, no outcome can be trusted.
    pub fn spend(&self, steps: usize) -> bool {
        self.0.set(self.0.get().saturating_add(steps));
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() > MAX_STEPS
    }
}
