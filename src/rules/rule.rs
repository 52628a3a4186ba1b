//! One rule: `METHOD /path/glob CONDITION…`, or with a procedure for method and path.
//!
//! A limit has `COUNT/PERIOD` or `AMOUNT/PERIOD sum(FIELD)` before it, and one that remembers has
//! `NAME FIELD`.

use std::ops::Range;

use super::condition::{self, Condition, Doubt};
use super::effort::Effort;
use super::field;
use super::path::{Path, RPC_PREFIX};
use super::rate::Rate;
use super::target::{FORM, Target};
use crate::base::key::hash;
use crate::base::text::quote;

const METHODS: &[&str] = &[
    "*", "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "WS", "MCP",
];
const UNCLOSED_SUM: &str = "has a sum that is not closed. Write sum(FIELD), with no spaces";
const MAX_BYTES: usize = 64 * 1024;
const MAX_CONDITIONS: usize = 16;
/// What a value or a piece of a pattern takes, besides its text.
const PART_BYTES: usize = 48;

/// The list that a rule is in.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub enum List {
    Allow,
    Deny,
    Limits,
    /// Only a grant has this one.
    Remember,
}

impl List {
    /// Whether a call that its rules match is the worse off.
    pub fn restricts(self) -> bool {
        matches!(self, Self::Deny | Self::Limits)
    }

    pub(super) fn doubt(self) -> Doubt {
        match self.restricts() {
            true => Doubt::Holds,
            false => Doubt::Fails,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Rule {
    text: Box<str>,
    pub list: List,
    /// One of [`METHODS`], or `None` before a procedure.
    method: Option<&'static str>,
    /// Where the method or the procedure starts in the text.
    head_end: u16,
    /// Where the field is that it adds up or remembers.
    picked_at: Range<u16>,
    /// Where the path or the procedure is. The conditions follow it.
    target_at: Range<u16>,
    pub(super) target: Target,
    pub(super) conditions: Box<[Condition]>,
    /// Zero outside a limit.
    pub rate: Rate,
}

/// What is wrong with a rule, as the end of "the rule …", and how to mend it.
#[derive(Debug)]
pub struct Malformed {
    /// The offset in the rule.
    pub at: usize,
    pub why: String,
}

impl Malformed {
    pub fn describe(&self, rule: &str) -> String {
        format!("the rule {} {}", quote(rule), self.why)
    }
}

/// Where `part`, a slice of `whole`, starts.
fn offset(part: &str, whole: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

fn span(part: &str, whole: &str) -> Range<u16> {
    offset(part, whole) as u16..(offset(part, whole) + part.len()) as u16
}

impl Rule {
    /// By its syntax alone. [`check`](super::check) asks whether it does what it seems to.
    pub fn parse(text: &str, list: List) -> Result<Self, Malformed> {
        let malformed = |part, why: String| Malformed {
            at: offset(part, text),
            why,
        };
        if text.len() >= MAX_BYTES {
            let why = "is longer than the limit of 64 KiB. Split it";
            return Err(malformed(text, why.to_owned()));
        }
        let form = match list {
            List::Remember => "Write NAME FIELD RULE, as in `ids [].id projects.listProjects`",
            _ => FORM,
        };
        let mut words = text.split_whitespace();
        let mut next = || {
            let incomplete = || malformed(&text[text.len()..], format!("is incomplete. {form}"));
            words.next().ok_or_else(incomplete)
        };
        let (mut rate, mut picked, mut first) = (Rate::default(), None, next()?);
        if matches!(list, List::Limits | List::Remember) {
            let is_sum = |word: &str| word.to_lowercase().starts_with("sum(");
            if list == List::Limits {
                let is_sum = text.split_whitespace().nth(1).is_some_and(is_sum);
                rate = Rate::parse(first, is_sum).map_err(|why| malformed(first, why))?;
            }
            first = next()?;
            if list == List::Remember || is_sum(first) {
                let field = match list {
                    List::Remember => first,
                    _ => (first.get("sum(".len()..))
                        .and_then(|rest| rest.strip_suffix(')'))
                        .ok_or_else(|| malformed(first, UNCLOSED_SUM.to_owned()))?,
                };
                let wrong = |why| format!("has the field {}, which {why}", quote(field));
                field::check(field).map_err(|why| malformed(field, wrong(why)))?;
                (picked, first) = (Some(field), next()?);
            }
        }
        let method = (METHODS.iter().copied()).find(|known| known.eq_ignore_ascii_case(first));
        let written = if method.is_some() { next()? } else { first };
        let target = match method {
            Some(_) => Target::of_path(written),
            None => Target::of_procedure(written).ok_or_else(|| not_a_procedure(written)),
        };
        let target = target.map_err(|why| malformed(written, why))?;
        let words = Vec::from_iter(condition::words(&text[span(written, text).end.into()..]));
        if let Some(word) = words.get(MAX_CONDITIONS) {
            let why = format!("has more than the limit of {MAX_CONDITIONS} conditions");
            return Err(malformed(word, why));
        }
        let conditions = words.iter().map(|word| {
            Condition::parse(word, list.doubt()).map_err(|(part, why)| {
                malformed(part, format!("has the condition {}, {why}", quote(word)))
            })
        });
        if list == List::Limits {
            let period_ms = rate.period.unwrap_or_default().as_millis().to_le_bytes();
            let (method, target_bytes) = (method.unwrap_or("*").as_bytes(), target.spelling());
            let head = [&period_ms, method, &target_bytes].into_iter();
            let names = picked.into_iter().chain(target.names());
            let hash = hash(head.chain(names.chain(words.iter().copied()).map(str::as_bytes)));
            rate.counter = u64::from_le_bytes(std::array::from_fn(|at| hash[at]));
        }
        Ok(Self {
            conditions: conditions.collect::<Result<_, _>>()?,
            text: text.into(),
            list,
            method,
            head_end: span(first, text).start,
            picked_at: picked.map_or(0..0, |field| span(field, text)),
            target_at: span(written, text),
            target,
            rate,
        })
    }

    /// As it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// In capitals, or `*`.
    pub fn method(&self) -> &'static str {
        self.method.unwrap_or("*")
    }

    pub fn is_procedure(&self) -> bool {
        self.method.is_none()
    }

    /// The path or the procedure, as it was written.
    pub fn target(&self) -> &str {
        self.part(self.target_at.clone())
    }

    fn part(&self, at: Range<u16>) -> &str {
        &self.text[at.start.into()..at.end.into()]
    }

    /// The field that it adds up, or the reply's field that it remembers.
    pub fn picked(&self) -> Option<&str> {
        Some(self.part(self.picked_at.clone())).filter(|field| !field.is_empty())
    }

    /// For one that remembers, the name that it fills.
    pub fn name(&self) -> &str {
        self.text.split_whitespace().next().unwrap_or_default()
    }

    /// Those of a call that it reads.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let summed = self.picked().filter(|_| self.list == List::Limits);
        (self.conditions.iter().map(|condition| &*condition.field)).chain(summed)
    }

    /// Those that it uses.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        (self.conditions.iter().flat_map(Condition::names)).chain(self.target.names())
    }

    pub fn covers(&self, path: &Path) -> bool {
        self.target.covers(path, &Effort::default())
    }

    /// The same rule for another path or procedure, which brings its method along if it has one.
    pub fn retargeted(&self, method_and_target: &str) -> String {
        let conditions = &self.text[self.target_at.end.into()..];
        self.part(0..self.head_end).to_owned() + method_and_target + conditions
    }

    /// Its text without the values of its conditions, which may be about other users.
    pub fn outline(&self) -> String {
        let fields = (self.conditions.iter()).map(|one| format!(" {}=…", one.field));
        self.part(0..self.target_at.end).to_owned() + &fields.collect::<String>()
    }

    /// About the memory that it takes, and rather more. Its target makes up to four patterns.
    pub fn bytes(&self) -> usize {
        let (target, conditions) = (self.target(), &self.text[self.target_at.end.into()..]);
        let parts = |text: &str, marks: &[char]| text.matches(marks).count() * PART_BYTES;
        let patterns = 1 + usize::from(!self.target.has_only_rpcs());
        let patterns = self.target.names().next().map_or(patterns, |_| 4);
        // A letter outside ASCII can fold into three.
        let copies = if conditions.is_ascii() { 1 } else { 3 };
        (size_of::<Self>() + self.text.len() + size_of_val(&*self.conditions))
            + patterns * (RPC_PREFIX.len() + target.len() + parts(target, &['*', '$']))
            + (copies * conditions.len() + parts(conditions, &['=', '|', '*']))
    }
}

fn not_a_procedure(word: &str) -> String {
    let why = match word {
        _ if word.starts_with('/') => "has no method".to_owned(),
        _ if word.starts_with(|c: char| c.is_ascii_digit()) => {
            "starts with a count, so it belongs under limits".to_owned()
        }
        _ => format!(
            "starts with neither a procedure nor one of the methods {}",
            METHODS[1..].join(", ")
        ),
    };
    format!("{why}. {FORM}")
}
