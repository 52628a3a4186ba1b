//! One rule: `[COUNT/PERIOD] METHOD /path/glob CONDITION…`, or with a procedure for method and path.

use std::ops::Range;
use std::time::Duration;

use super::condition::{self, Condition, Doubt};
use super::path::Path;
use super::target::{FORM, Target};
use crate::base::key::hash;
use crate::base::text::quote;
use crate::config::forms;

const METHODS: &[&str] = &[
    "*", "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "WS", "MCP",
];
const MAX_BYTES: usize = 64 * 1024;
const MAX_CONDITIONS: usize = 16;
const MAX_COUNT: u64 = 10_000_000;
const MAX_PERIOD: Duration = Duration::from_secs(31 * 24 * 3600);

/// The list that a rule is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum List {
    Allow,
    Deny,
    Limits,
}

#[derive(Debug, PartialEq)]
pub struct Rule {
    text: Box<str>,
    pub list: List,
    /// One of [`METHODS`], or `None` before a procedure.
    method: Option<&'static str>,
    /// Where the path or the procedure is in the text. The conditions follow it.
    target_at: Range<usize>,
    pub(super) target: Target,
    pub(super) conditions: Box<[Condition]>,
    /// Zero outside a limit.
    pub rate: Rate,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rate {
    pub ceiling: u64,
    /// `None` for a limit that lasts as long as its grant.
    pub period: Option<Duration>,
    /// The same for two limits that count the same calls over the same period.
    pub counter: u64,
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
        let mut words = text.split_whitespace();
        let mut next = || {
            let incomplete = || malformed(&text[text.len()..], format!("is incomplete. {FORM}"));
            words.next().ok_or_else(incomplete)
        };
        let mut rate = None;
        if list == List::Limits {
            let word = next()?;
            rate = Some(parse_rate(word).map_err(|why| malformed(word, why))?);
        }
        let first = next()?;
        let method = (METHODS.iter().copied()).find(|known| known.eq_ignore_ascii_case(first));
        let written = if method.is_some() { next()? } else { first };
        let target = match method {
            Some(_) => Target::of_path(written),
            None => Target::of_procedure(written).ok_or_else(|| not_a_procedure(written)),
        };
        let target = target.map_err(|why| malformed(written, why))?;
        let target_at = offset(written, text)..offset(written, text) + written.len();

        let doubt = match list {
            List::Allow => Doubt::Fails,
            List::Deny | List::Limits => Doubt::Holds,
        };
        let words = Vec::from_iter(condition::words(&text[target_at.end..]));
        if let Some(word) = words.get(MAX_CONDITIONS) {
            let why = format!("has more than the limit of {MAX_CONDITIONS} conditions");
            return Err(malformed(word, why));
        }
        let conditions = words.iter().map(|word| {
            Condition::parse(word, doubt).map_err(|(part, why)| {
                malformed(part, format!("has the condition {}, {why}", quote(word)))
            })
        });
        let rate = rate.map(|(ceiling, period)| {
            let method = method.unwrap_or("*");
            let period_ms = period.map_or(0, |period| period.as_millis()).to_le_bytes();
            let (target, words) = (target.spelling(), words.iter().map(|word| word.as_bytes()));
            let hash = hash(
                [&period_ms, method.as_bytes(), &target]
                    .into_iter()
                    .chain(words),
            );
            Rate {
                ceiling,
                period,
                counter: u64::from_le_bytes(std::array::from_fn(|at| hash[at])),
            }
        });
        Ok(Self {
            conditions: conditions.collect::<Result<_, _>>()?,
            text: text.into(),
            list,
            method,
            target_at,
            target,
            rate: rate.unwrap_or_default(),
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
        &self.text[self.target_at.clone()]
    }

    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.conditions.iter().map(|condition| &*condition.field)
    }

    pub fn covers(&self, path: &Path) -> bool {
        self.target.covers(path)
    }

    /// The same rule for another path or procedure, which brings its method along if it has one.
    pub fn retargeted(&self, method_and_target: &str) -> String {
        let rate = self.text.split_whitespace().next();
        let rate = rate.filter(|_| self.list == List::Limits);
        let rate = rate.map(|rate| format!("{rate} ")).unwrap_or_default();
        let conditions = &self.text[self.target_at.end..];
        format!("{rate}{method_and_target}{conditions}")
    }

    /// Its text without the values of its conditions, which may be about other users.
    pub fn outline(&self) -> String {
        let fields = self.fields().map(|field| format!(" {field}=…"));
        self.text[..self.target_at.end].to_owned() + &fields.collect::<String>()
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let conditions: usize = self.conditions.iter().map(Condition::bytes).sum();
        size_of::<Self>() + self.text.len() + self.target.bytes() + conditions
    }
}

fn parse_rate(rate: &str) -> Result<(u64, Option<Duration>), String> {
    let form = "Write COUNT/PERIOD and then a rule, as in `20/1h workflows.executeWorkflow`";
    let (count, period) = match rate.split_once('/') {
        Some((count, period)) => (count, Some(period)),
        None => (rate, None),
    };
    let count = count.replace('_', "").parse().ok();
    let count = count.filter(|count| (1..=MAX_COUNT).contains(count));
    let count = count.ok_or(format!(
        "does not start with a count from 1 to {MAX_COUNT}. {form}"
    ))?;
    let Some(period) = period else {
        return Ok((count, None));
    };
    if period.trim_start_matches(|c: char| c.is_ascii_digit()) == "M" {
        return Err("has an M, which may mean minutes or months. Write 1m or 30d".to_owned());
    }
    // As in `20/h`. A bare number would be seconds, which few would guess.
    let one = if period.starts_with(char::is_alphabetic) {
        "1"
    } else {
        ""
    };
    let period = Some(period).filter(|period| period.ends_with(char::is_alphabetic));
    let period = period.and_then(|period| forms::duration(&format!("{one}{period}")).ok());
    let period = period.filter(|period| (Duration::from_millis(1)..=MAX_PERIOD).contains(period));
    let period = period.ok_or(format!(
        "has no period such as 30s, 5m, 1h or 31d, the longest. {form}"
    ))?;
    Ok((count, Some(period)))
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
