//! The one wildcard: `*`, for any characters.

use memchr::memmem;

use super::effort::Effort;

const STEPS_TO_START_A_SEARCH: usize = 32;

/// The plain pieces between its stars.
#[derive(Debug, PartialEq, Eq)]
pub struct Pattern {
    start: Box<[u8]>,
    /// Each comes after a star.
    pieces: Box<[Box<[u8]>]>,
}

impl Pattern {
    /// A star within a piece is plain text.
    pub fn new(pieces: impl DoubleEndedIterator<Item = Vec<u8>>) -> Self {
        let mut pieces = pieces.map(Vec::into_boxed_slice);
        let (start, end) = (pieces.next().unwrap_or_default(), pieces.next_back());
        let middle = pieces.filter(|piece| !piece.is_empty());
        Self {
            start,
            pieces: middle.chain(end).collect(),
        }
    }

    pub fn is_exact(&self) -> bool {
        self.pieces.is_empty()
    }

    /// What everything that it matches starts with.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    pub fn matches(&self, text: &[u8], effort: &Effort) -> bool {
        let Some(rest) = text.strip_prefix(&*self.start) else {
            return false;
        };
        let Some((end, middle)) = self.pieces.split_last() else {
            return rest.is_empty();
        };
        let Some(rest) = rest.strip_suffix(&**end) else {
            return false;
        };
        let steps = rest.len() + STEPS_TO_START_A_SEARCH * middle.len();
        if !middle.is_empty() && !effort.spend(steps) {
            return false;
        }
        let rest = middle.iter().try_fold(rest, |rest, piece| {
            Some(&rest[memmem::find(rest, piece)? + piece.len()..])
        });
        rest.is_some()
    }

    /// With a zero for each star.
    pub fn spelling(&self) -> Vec<u8> {
        let pieces = [&self.start].into_iter().chain(&self.pieces);
        Vec::from_iter(pieces.map(|piece| &**piece)).join(&0)
    }
}
