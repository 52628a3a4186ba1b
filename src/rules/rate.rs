//! What a limit allows: so many calls, or so much of a field, in a period or in a grant's life.

use std::time::Duration;

use super::argument::{Argument, Kind};
use crate::config::forms;

/// A sum is counted in millionths, so that it is exact.
pub const MILLION: u64 = 1_000_000;
const MAX_COUNT: u64 = 10_000_000;
const MAX_AMOUNT: u64 = 1_000_000_000;
const MAX_PERIOD: Duration = Duration::from_secs(31 * 24 * 3600);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rate {
    pub ceiling: u64,
    /// `None` for a limit that lasts as long as its grant.
    pub period: Option<Duration>,
    /// The same for two limits that count the same thing over the same period.
    pub counter: u64,
}

impl Rate {
    /// An error is the end of "the rule …".
    pub(super) fn parse(rate: &str, is_sum: bool) -> Result<Self, String> {
        let form = "Write COUNT/PERIOD and then a rule, as in `20/1h workflows.executeWorkflow`, or \
                    AMOUNT/PERIOD sum(FIELD) and then a rule. A grant may leave /PERIOD out";
        let (count, period) = rate.split_once('/').unzip();
        let count = count.unwrap_or(rate).replace('_', "");
        let (ceiling, most) = match is_sum {
            true => (millionths(&count), MAX_AMOUNT * MILLION),
            false => (count.parse().ok(), MAX_COUNT),
        };
        let ceiling = ceiling.filter(|ceiling| (1..=most).contains(ceiling));
        let no_ceiling = || match is_sum {
            true => format!("does not start with an amount above 0 and up to a billion. {form}"),
            false => format!("does not start with a count from 1 to {MAX_COUNT}. {form}"),
        };
        let no_period = || format!("has no period such as 30s, 5m, 1h or 30d, up to 31d. {form}");
        let period = period.map(|period| parse_period(period).ok_or_else(no_period));
        Ok(Self {
            ceiling: ceiling.ok_or_else(no_ceiling)?,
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

/// `None` unless each of its items is a number from zero up.
pub(super) fn amount(argument: &Argument) -> Option<u64> {
    argument.items.iter().try_fold(0, |sum: u64, item| {
        let amount = matches!(item.kind, Kind::Number(_)).then(|| millionths(item.written()))??;
        Some((sum + amount).min(BEYOND_ANY_CEILING))
    })
}

const BEYOND_ANY_CEILING: u64 = MAX_AMOUNT * MILLION + 1;

/// Rounded to the nearest, but never from above zero to zero.
fn millionths(written: &str) -> Option<u64> {
    let digits = written.split(['e', 'E']).next()?;
    let number: f64 = written.parse().ok()?;
    match digits.contains(|digit| matches!(digit, '1'..='9')) {
        false => digits.contains('0').then_some(0),
        true if written.starts_with('-') => None,
        true => Some(((number * MILLION as f64).round() as u64).clamp(1, BEYOND_ANY_CEILING)),
    }
}
