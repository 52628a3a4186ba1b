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
    /// One, unless the field goes into a list. An empty list has one that is absent.
    pub(super) items: Box<[Item]>,
}

pub struct Item {
    pub kind: Kind,
    /// As it reads once decoded, so that `1e2` is `100`.
    pub text: Box<str>,
    written: Option<Box<str>>,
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
    pub fn new(field: &str, found: impl IntoIterator<Item = Found>) -> Self {
        Self {
            field: field.into(),
            items: found.into_iter().map(Item::new).collect(),
        }
    }

    pub fn bytes(&self) -> usize {
        let texts = self
            .items
            .iter()
            .flat_map(|item| [Some(&item.text), item.written.as_ref(), item.folded.get()]);
        let texts: usize = texts.flatten().map(|text| text.len()).sum();
        size_of::<Self>() + self.field.len() + size_of_val(&*self.items) + texts
    }
}

impl Item {
    pub fn new(found: Found) -> Self {
        let (kind, text, written) = match found {
            Found::Absent => (Kind::Absent, String::new(), None),
            Found::Blocked | Found::Opaque => (Kind::Doubtful, String::new(), None),
            Found::Text(text) => (Kind::Text, text, None),
            Found::Boolean(flag) => (Kind::Boolean, flag.to_string(), None),
            Found::Number(written) => match written.parse().unwrap_or(f64::NAN) {
                value if value.abs() <= MAX_EXACT => (
                    Kind::Number(value),
                    (value + 0.0).to_string(),
                    Some(written),
                ),
                value => (Kind::Number(value), written, None),
            },
        };
        Self {
            kind,
            text: text.into(),
            written: written.map(Into::into),
            folded: OnceLock::new(),
        }
    }

    /// A number as it was written.
    pub fn written(&self) -> &str {
        self.written.as_ref().unwrap_or(&self.text)
    }

    /// Made once, since the text may be long and the rules many.
    pub fn folded(&self, effort: &Effort) -> &str {
        let is_cheap = self.folded.get().is_some() || self.text.is_ascii();
        match is_cheap || effort.spend(STEPS_PER_FOLDED_BYTE * self.text.len()) {
            true => self.folded.get_or_init(|| fold(&self.text).into()),
            false => "",
        }
    }
}

/// The same for texts that differ only in letter case or surrounding space.
pub fn fold(text: &str) -> String {
    // JavaScript's `trim` takes the byte order mark too.
    fold_case(text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
}
