//! A value of a call, in the forms in which conditions compare it.

use std::sync::OnceLock;

use super::body::Found;
use super::effort::Effort;
use crate::base::text::fold_case;

/// Above it, JavaScript reads different numbers as the same one.
pub const MAX_EXACT: f64 = 9_007_199_254_740_991.0;
const STEPS_PER_FOLDED_BYTE: usize = 8;

pub struct Argument {
    pub(super) field: Box<str>,
    pub(super) kind: Kind,
    /// As it reads once decoded, so that `1e2` is `100`.
    pub(super) text: Box<str>,
    folded: OnceLock<Box<str>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Absent,
    /// It can't be compared.
    Doubtful,
    Text,
    Number(f64),
    Boolean,
}

impl Argument {
    pub fn new(field: &str, found: Found) -> Self {
        let (kind, text) = match found {
            Found::Absent => (Kind::Absent, String::new()),
            Found::Blocked | Found::Opaque => (Kind::Doubtful, String::new()),
            Found::Text(text) => (Kind::Text, text),
            Found::Boolean(flag) => (Kind::Boolean, flag.to_string()),
            Found::Number(written) => match written.parse().unwrap_or(f64::NAN) {
                value if value.abs() <= MAX_EXACT => {
                    (Kind::Number(value), (value + 0.0).to_string())
                }
                value => (Kind::Number(value), written),
            },
        };
        Self {
            field: field.into(),
            kind,
            text: text.into(),
            folded: OnceLock::new(),
        }
    }

    /// Made once, since the text may be long and the rules many.
    pub(super) fn folded(&self, effort: &Effort) -> &str {
        let is_cheap = self.folded.get().is_some() || self.text.is_ascii();
        match is_cheap || effort.spend(STEPS_PER_FOLDED_BYTE * self.text.len()) {
            true => self.folded.get_or_init(|| fold(&self.text).into()),
            false => "",
        }
    }

    pub fn bytes(&self) -> usize {
        let folded = self.folded.get().map_or(0, |text| text.len());
        size_of::<Self>() + self.field.len() + self.text.len() + folded
    }
}

/// The same for texts that differ only in letter case or surrounding space.
pub fn fold(text: &str) -> String {
    // JavaScript's `trim` takes the byte order mark too.
    fold_case(text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
}
