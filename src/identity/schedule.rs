//! When to renew and when to retry: pure functions of times and results.
//!
//! `jitter` runs from 0 to 1, and keeps a fleet that started together from renewing together.

use std::time::Duration;

use crate::base::clock;
use crate::base::problem::{Code, Problem};

/// An attempt that ends at its deadline gets this long to tell the waiting calls why.
pub const GRACE: Duration = Duration::from_millis(50);
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// With full jitter this makes 30 s.
const LONGEST_RETRY: Duration = Duration::from_secs(24);
const RETRY_FOR_CALLS: Duration = Duration::from_secs(2);

/// The age at which a token is replaced. At 15 minutes, that leaves over seven for an outage.
pub fn renewal_age(life: Duration, jitter: f64) -> Duration {
    life.mul_f64(0.40 + 0.05 * jitter)
}

/// The pause after `failures` in a row. `usable_for` is what is now left of the token, if there
/// was a usable one when the attempt began.
pub fn retry_delay(failures: u32, usable_for: Option<Duration>, jitter: f64) -> Duration {
    let doubled = FIRST_RETRY.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1)));
    let backoff = doubled.min(LONGEST_RETRY).mul_f64(1.0 + 0.25 * jitter);
    let Some(usable_for) = usable_for else {
        return backoff;
    };
    // Close in on the token's end, with a last try right at it: a fault that is over by then
    // must fail no call just because the backoff is long.
    backoff
        .min((usable_for / 2).max(FIRST_RETRY))
        .min(usable_for)
}

/// How much of that pause binds a call that has no token. Backing off further would fail calls
/// long after an outage is over.
pub fn retry_delay_for_calls(retry_delay: Duration, jitter: f64) -> Duration {
    retry_delay.min(RETRY_FOR_CALLS.mul_f64(1.0 + 0.1 * jitter))
}

pub fn timed_out(timeout: Duration) -> Problem {
    let timeout = clock::readable(timeout);
    Code::ExchangeUnavailable.because(
        format!("No token arrived within exchange.timeout, {timeout}"),
        "Try again; if it lasts, run `swirls-proxy doctor`",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fifteen_minute_token_is_renewed_between_six_and_seven_minutes() {
        let age = |jitter| {
            renewal_age(Duration::from_secs(900), jitter)
                .as_secs_f64()
                .round()
        };
        assert_eq!([age(0.0), age(1.0)], [360.0, 405.0]);
    }

    #[test]
    fn backoff_doubles_from_half_a_second_to_thirty() {
        let delay = |failures, jitter| retry_delay(failures, None, jitter).as_secs_f64();
        assert_eq!(
            [1, 2, 3, 6, 7].map(|n| delay(n, 0.0)),
            [0.5, 1.0, 2.0, 16.0, 24.0]
        );
        assert_eq!([delay(1, 1.0), delay(u32::MAX, 1.0)], [0.625, 30.0]);
    }

    #[test]
    fn no_retry_is_later_than_the_tokens_end() {
        let delay = |left| retry_delay(9, Some(Duration::from_secs_f64(left)), 0.0).as_secs_f64();
        assert_eq!(
            [400.0, 20.0, 0.75, 0.25, 0.0].map(delay),
            [24.0, 10.0, 0.5, 0.25, 0.0]
        );
    }
}
