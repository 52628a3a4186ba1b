//! When a call that got no reply is sent again.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::failure::Lost;
use super::request::Request;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Resends {
    /// When the server first turned the call away.
    since: Option<Instant>,
    /// Zero the first time, since a call that pauses loses its place to newer ones.
    pause: Duration,
}

impl Resends {
    /// Whether to try again. It pauses first if the server seems to take no calls at all.
    pub async fn allow(&mut self, request: &mut Request<'_>, lost: Lost, within: Duration) -> bool {
        if lost.may_have_run() {
            request.may_have_run = true;
            return request.only_reads()
                && request.can_be_sent_again()
                && std::mem::take(&mut request.may_resend);
        }
        let left = within.saturating_sub(self.since.get_or_insert_with(Instant::now).elapsed());
        if !request.can_be_sent_again() || left.is_zero() {
            return false;
        }
        if lost == (Lost::Unprocessed { was_first: true }) {
            if !self.pause.is_zero() {
                sleep(self.pause.min(left)).await;
            }
            self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
        true
    }
}
