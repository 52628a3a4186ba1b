//! Whether a 401 was about the token. If it was not, the call may have run before it said so.

use std::sync::OnceLock;
use std::time::Duration;

use http::StatusCode;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

/// Between the end of one probe of a token and the start of the next.
const PAUSE: Duration = Duration::from_millis(250);
/// A refusal also answers for the calls that were on their way.
const REFUSAL_HOLDS: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Taken,
    Refused,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    started: Instant,
    ended: Instant,
    standing: Standing,
}

/// A token's calls take turns at its last probe. Few tokens ever need one.
#[derive(Debug, Default)]
pub struct Probes(OnceLock<Box<Mutex<Option<Probe>>>>);

impl Probes {
    /// For a call that has just got a 401. `send` runs unless another call's probe will do.
    pub async fn standing(&self, send: impl Future<Output = Option<StatusCode>>) -> Standing {
        let (asked, turn) = (Instant::now(), self.0.get_or_init(Box::default));
        let mut last = turn.lock().await;
        match *last {
            Some(probe) if probe.answers(asked) => return probe.standing,
            Some(probe) => sleep_until(probe.ended + PAUSE).await,
            None => {}
        }
        let started = Instant::now();
        let standing = match send.await.map(|status| status.as_u16()) {
            Some(200..300 | 403) => Standing::Taken,
            Some(401) => Standing::Refused,
            _ => Standing::Unknown,
        };
        *last = Some(Probe {
            started,
            ended: Instant::now(),
            standing,
        });
        standing
    }
}

impl Probe {
    /// A token that was taken before a call got its 401 may have been revoked in between.
    fn answers(&self, asked: Instant) -> bool {
        match self.standing {
            Standing::Refused => asked < self.ended + REFUSAL_HOLDS,
            Standing::Taken | Standing::Unknown => asked <= self.started,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const TRIP: Duration = Duration::from_millis(50);

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_401s_causes_one_probe_for_each_pause() {
        let (probes, sent) = (Probes::default(), Cell::new(0));
        let calls = (0..3000).map(async |millisecond| {
            sleep(Duration::from_millis(millisecond)).await;
            let send = async {
                sent.set(sent.get() + 1);
                sleep(TRIP).await;
                Some(StatusCode::OK)
            };
            let asked = Instant::now();
            assert_eq!(probes.standing(send).await, Standing::Taken);
            assert!(asked.elapsed() <= PAUSE + 2 * TRIP);
        });
        join_all(calls).await;
        assert_eq!(sent.get(), 11);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_refusal_answers_for_later_calls_and_not_for_long() {
        let probes = Probes::default();
        for (wait, status, expected) in [
            (0, Some(200), Standing::Taken),
            (1, None, Standing::Unknown),
            (1, Some(404), Standing::Unknown),
            (1, Some(401), Standing::Refused),
            (1999, Some(200), Standing::Refused),
            (1, Some(403), Standing::Taken),
        ] {
            sleep(Duration::from_millis(wait)).await;
            let status = status.map(|status| StatusCode::from_u16(status).unwrap());
            assert_eq!(probes.standing(async { status }).await, expected);
        }
    }
}
