//! What one connection's driver, its calls and the pool share.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::offer::Offer;
use super::windows::Windows;
use crate::base::clock::Moment;

/// Often enough for any NAT, too.
pub const PING_EVERY: Duration = Duration::from_secs(10);
/// A server that is silent for so long after a PING gets no new call.
pub const PATIENCE: Duration = Duration::from_secs(3);
const LONGEST_SILENCE: Duration = PING_EVERY.saturating_add(PATIENCE);

#[derive(Clone)]
pub struct Connection(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub state: Mutex<State>,
    /// Cancelled once another connection would serve new calls better.
    worn: CancellationToken,
    pub offer: Offer,
}

pub(super) struct State {
    /// `None` once it takes no new call. It then closes behind the last one.
    pub sender: Option<SendRequest<Bytes>>,
    pub seats: usize,
    taken: usize,
    /// How many streams were opened, and how many of those may have left this machine.
    pub started: u64,
    pub written: u64,
    pub has_served: bool,
    /// When a seat was last given up.
    last_used: Option<Instant>,
    /// When the server last spoke, if it has.
    pub heard: Option<Moment>,
    opened: Moment,
    pub windows: Windows,
    pub driver: Waker,
}

/// The right to one stream, so that no call queues behind the server's limit.
pub struct Seat(pub(super) Connection);

impl Connection {
    pub(super) fn new(
        sender: SendRequest<Bytes>,
        seats: usize,
        windows: Windows,
        offer: Offer,
    ) -> Self {
        let state = State {
            sender: Some(sender),
            seats,
            taken: 0,
            started: 0,
            written: 0,
            has_served: false,
            last_used: None,
            heard: None,
            opened: Moment::now(),
            windows,
            driver: Waker::noop().clone(),
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            worn: CancellationToken::new(),
            offer,
        }))
    }

    /// Unless it is full, retired, older than `max_age` or overdue for a word from the server.
    pub fn seat(&self, max_age: Duration) -> Option<Seat> {
        let mut state = self.0.state.lock();
        let is_fit = state.sender.is_some()
            && state.taken < state.seats
            && state.opened.monotonic.elapsed() < max_age
            // The driver may not have had its turn since the machine woke.
            && state.silence() < LONGEST_SILENCE;
        state.taken += usize::from(is_fit);
        is_fit.then(|| Seat(self.clone()))
    }

    /// How many calls the server takes at once.
    pub fn seats(&self) -> usize {
        self.0.state.lock().seats
    }

    pub fn opened(&self) -> Instant {
        self.0.state.lock().opened.monotonic
    }

    /// When a call last had a seat, which may be now.
    pub fn last_used(&self) -> Option<Instant> {
        let state = self.0.state.lock();
        (state.taken > 0).then(Instant::now).or(state.last_used)
    }

    /// Whether any call has had a reply over it.
    pub fn has_served(&self) -> bool {
        self.0.state.lock().has_served
    }

    /// Open calls run to their end.
    pub fn retire(&self) {
        self.0.state.lock().sender = None;
        self.wear();
    }

    pub fn is_retired(&self) -> bool {
        self.0.state.lock().sender.is_none()
    }

    /// It still takes calls, but is due to be replaced.
    pub fn wear(&self) {
        self.0.worn.cancel();
    }

    pub fn is_worn(&self) -> bool {
        self.0.worn.is_cancelled()
    }

    pub async fn worn(&self) {
        self.0.worn.cancelled().await;
    }
}

impl State {
    pub fn silence(&self) -> Duration {
        self.heard.unwrap_or(self.opened).age()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.0.0.state.lock();
        state.taken -= 1;
        state.last_used = Some(Instant::now());
    }
}
