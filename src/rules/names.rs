//! Names for values: in a grant's rules, `$NAME` stands for a set of exact values.

use std::collections::{BTreeMap, BTreeSet};

use super::argument::{Item, fold};
use super::body::Found;
use crate::base::text::quote;

/// Every grant has these, and only replies fill them.
const BUILT_IN: [&str; 2] = ["execution", "session"];
const MAX_NAMES: usize = 32;
const MAX_NAME_BYTES: usize = 64;
/// What a value takes in a set, besides its text.
const VALUE_BYTES: usize = 48;

/// What a grant's replies have added to its names.
pub trait Memory: Sync {
    fn recalls(&self, name: &str, value: &str) -> bool;
}

/// The names that a grant defines, with the values that its host gave them.
#[derive(Debug, Default, PartialEq)]
pub struct Names(BTreeMap<Box<str>, Name>);

#[derive(Debug, Default, PartialEq)]
struct Name {
    given: BTreeSet<Box<str>>,
    /// The other spellings of those, which a deny rule or a limit takes for the same.
    alike: BTreeSet<Box<str>>,
    is_remembered: bool,
}

/// `text` without its `$`, if it is a name.
pub fn name_in(text: &str) -> Option<&str> {
    let is_letter = |c: char| c.is_ascii_alphabetic() || c == '_';
    text.strip_prefix('$').filter(|name| {
        name.starts_with(is_letter)
            && name.chars().all(|c| is_letter(c) || c.is_ascii_digit())
            && name.len() <= MAX_NAME_BYTES
            && !name.eq_ignore_ascii_case("subject")
    })
}

/// Whether a rule's `text` seems to use a name that every grant has.
pub fn mentions_built_in(text: &str) -> bool {
    let ends_name = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let mut names = (text.split('$').skip(1)).filter_map(|rest| rest.split(ends_name).next());
    names.any(|name| BUILT_IN.contains(&name))
}

impl Names {
    /// With no `value`, it is one that replies fill. An error is the end of "it …".
    pub fn define(&mut self, name: &str, value: Option<&str>) -> Result<(), String> {
        if name_in(&format!("${name}")).is_none() || BUILT_IN.contains(&&*name.to_lowercase()) {
            return Err(format!(
                "starts with no name that can be defined. Use up to {MAX_NAME_BYTES} letters, \
                 digits and `_`, with no `$`, and none of subject, execution and session"
            ));
        } else if self.0.len() == MAX_NAMES && !self.0.contains_key(name) {
            return Err(format!("is past the limit of {MAX_NAMES} names. Use fewer"));
        }
        let own = self.0.entry(name.into()).or_default();
        let Some(value) = value else {
            own.is_remembered = true;
            return Ok(());
        };
        let as_number = Item::new(Found::Number(value.into())).text.into_string();
        let spellings = [fold(value), as_number].into_iter();
        (own.alike).extend(spellings.filter(|other| other != value).map(Into::into));
        own.given.insert(value.into());
        Ok(())
    }

    /// An error is the end of "the rule …".
    pub(super) fn check(&self, name: &str, restricts: bool) -> Result<(), String> {
        let shown = quote(&format!("${name}"));
        let is_remembered = match self.0.get(name) {
            Some(own) => own.is_remembered,
            None if BUILT_IN.contains(&name) => true,
            None => {
                return Err(format!(
                    "uses {shown}, which this grant does not define. Add `let={name}=VALUE` or \
                     `remember={name} FIELD RULE`, or put plain text in double quotes"
                ));
            }
        };
        match is_remembered && restricts {
            true => Err(format!(
                "uses {shown}, whose oldest values are forgotten, so that it would stop less and \
                 less. Use it in an allow rule"
            )),
            false => Ok(()),
        }
    }

    pub(super) fn has(&self, name: &str, value: &str) -> bool {
        (self.0.get(name)).is_some_and(|own| own.given.contains(value))
    }

    pub(super) fn has_alike(&self, name: &str, folded: &str) -> bool {
        self.has(name, folded) || (self.0.get(name)).is_some_and(|own| own.alike.contains(folded))
    }

    /// Each name, the built-in ones too, with the values that it was given.
    pub fn all(&self) -> impl Iterator<Item = (&str, Vec<&str>)> {
        let own = self.0.iter();
        let own = own.map(|(name, own)| (&**name, own.given.iter().map(|text| &**text).collect()));
        own.chain(BUILT_IN.map(|name| (name, Vec::new())))
    }

    pub fn bytes(&self) -> usize {
        let texts = self.0.iter();
        let texts = texts.flat_map(|(name, own)| own.given.iter().chain(&own.alike).chain([name]));
        // A set's first node has room for eleven.
        texts.map(|text| text.len() + VALUE_BYTES).sum::<usize>() + self.0.len() * 11 * VALUE_BYTES
    }
}
