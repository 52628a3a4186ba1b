//! One rule: `[COUNT/PERIOD] METHOD /path/glob CONDITION…`, or with a procedure for method and path.

use std::ops::Range;
use std::time::Duration;

use super::condition::{self, Condition, Doubt};
use super::effort::Effort;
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
        let mut rate = Rate::default();
        if list == List::Limits {
            let word = next()?;
            rate = Rate::parse(word).map_err(|why| malformed(word, why))?;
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
        if list == List::Limits {
            let period_ms = rate.period.unwrap_or_default().as_millis().to_le_bytes();
            let head = [
                &period_ms,
                method.unwrap_or("*").as_bytes(),
                &target.spelling(),
            ];
            let words = words.iter().map(|word| word.as_bytes());
            let hash = hash(head.into_iter().chain(words));
            rate.counter = u64::from_le_bytes(std::array::from_fn(|at| hash[at]));
        }
        Ok(Self {
            conditions: conditions.collect::<Result<_, _>>()?,
            text: text.into(),
            list,
            method,
            target_at,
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
        &self.text[self.target_at.clone()]
    }

    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.conditions.iter().map(|condition| &*condition.field)
    }

    pub fn covers(&self, path: &Path) -> bool {
        self.target.covers(path, &Effort::default())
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

impl Rate {
    fn parse(rate: &str) -> Result<Self, String> {
        let form = "Write COUNT/PERIOD and then a rule, as in `20/1h workflows.executeWorkflow`";
        let (count, period) = rate.split_once('/').unzip();
        let ceiling = (count.unwrap_or(rate).replace('_', "").parse().ok())
            .filter(|count| (1..=MAX_COUNT).contains(count))
            .ok_or_else(|| format!("does not start with a count from 1 to {MAX_COUNT}. {form}"))?;
        let no_period = || format!("has no period such as 30s, 5m, 1h or 30d, up to 31d. {form}");
        let period = period.map(|period| parse_period(period).ok_or_else(no_period));
        Ok(Self {
            ceiling,
            period: period.transpose()?,
            counter: 0,
        })
    }
}

/// Few would guess that a bare number is seconds, or that `M` is months.
fn parse_period(text: &str) -> Option<Duration> {
    let has_unit = text.ends_with(|c: char| c.is_alphabetic() && c != 'M');
    let period = match text.starts_with(char::is_alphabetic) {
        true => forms::duration(&format!("1{text}")),
        false => forms::duration(text),
    };
    let period = period.ok().filter(|_| has_unit);
    period.filter(|period| (Duration::from_millis(1)..=MAX_PERIOD).contains(period))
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
