//! When a call that got no reply is sent again.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::failure::Lost;
use super::request::Request;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Resends {
    within: Duration,
    /// When the server first turned the call away.
    since: Option<Instant>,
    /// How often the server seemed to take no calls at all.
    setbacks: u32,
    is_pause_due: bool,
}

impl Resends {
    pub fn within(within: Duration) -> Self {
        Self {
            within,
            since: None,
            setbacks: 0,
            is_pause_due: false,
        }
    }

    pub fn allow(&mut self, request: &mut Request<'_>, lost: Lost) -> bool {
        match lost {
            Lost::Broken => {
                request.may_have_run = true;
                request.only_reads()
                    && request.can_be_sent_again()
                    && std::mem::take(&mut request.may_resend)
            }
            Lost::Unprocessed { was_first } => {
                request.tries -= 1;
                request.can_be_sent_again() && self.has_time(was_first)
            }
        }
    }

    /// For when a new connection had no seat for the call.
    pub fn allow_another_dial(&mut self) -> bool {
        self.has_time(true)
    }

    /// A call that pauses loses its place to newer ones, so only a second setback makes it.
    fn has_time(&mut self, is_setback: bool) -> bool {
        self.setbacks += u32::from(is_setback);
        self.is_pause_due = is_setback && self.setbacks > 1;
        self.since.get_or_insert_with(Instant::now).elapsed() < self.within
    }

    pub async fn pause(&mut self) {
        if std::mem::take(&mut self.is_pause_due) {
            let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.setbacks - 2));
            let spent = self.since.map_or(Duration::ZERO, |since| since.elapsed());
            sleep(
                pause
                    .min(LONGEST_PAUSE)
                    .min(self.within.saturating_sub(spent)),
            )
            .await;
        }
    }
}
