//! What one connection's driver, its calls and the pool share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::windows::Windows;
use crate::base::clock::Moment;

/// Often enough for any NAT, too.
pub const PING_EVERY: Duration = Duration::from_secs(10);
/// A little over what gRPC's servers ask for.
const RARE_PING_EVERY: Duration = Duration::from_secs(310);
/// A server that is silent for so long after a PING gets no new call.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub struct Connection {
    pub(super) state: Mutex<State>,
    /// Cancelled once another connection would serve new calls better. This one still takes them.
    pub worn: CancellationToken,
    /// Cancelled once the server has been silent for too long after a PING.
    pub(super) silent: CancellationToken,
    /// For a stream that opens when the server has been heard since all the others did.
    pub(super) opening: Notify,
    /// Set for all of a server's connections, once it has ended one for its PINGs.
    pub(super) minds_pings: Arc<AtomicBool>,
    opened: Instant,
}

pub(super) struct State {
    /// `None` once it takes no new call. It then closes behind the last one.
    pub sender: Option<SendRequest<Bytes>>,
    pub seats: usize,
    taken: usize,
    /// A call with a large body has it to itself.
    pub is_reserved: bool,
    /// How many streams were opened, how many of those may have left this machine, and how many
    /// had left when the server was last heard.
    pub started: u64,
    pub written: u64,
    pub heard: u64,
    last_used: Instant,
    pub has_spoken: bool,
    pub silent_since: Moment,
    pub windows: Windows,
    pub driver: Waker,
}

/// The right to one stream, so that no call queues behind the server's limit.
pub struct Seat(pub(super) Arc<Connection>);

impl Connection {
    pub(super) fn new(
        sender: SendRequest<Bytes>,
        seats: usize,
        windows: Windows,
        minds_pings: Arc<AtomicBool>,
    ) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                sender: Some(sender),
                seats,
                taken: 0,
                started: 0,
                written: 0,
                heard: 0,
                is_reserved: false,
                last_used: Instant::now(),
                has_spoken: false,
                silent_since: Moment::now(),
                windows,
                driver: Waker::noop().clone(),
            }),
            worn: CancellationToken::new(),
            silent: CancellationToken::new(),
            opening: Notify::new(),
            minds_pings,
            opened: Instant::now(),
        })
    }

    /// Unless it is full, retired, older than `max_age` or overdue for a word from the server.
    pub fn seat(self: &Arc<Self>, max_age: Duration, is_alone: bool) -> Option<Seat> {
        let mut state = self.state.lock();
        let is_fit = state.sender.is_some()
            && state.taken < if is_alone { 1 } else { state.seats }
            && !state.is_reserved
            && self.age() < max_age
            // The driver may not have had its turn since the machine woke.
            && state.silent_since.age() < self.ping_every() + PATIENCE;
        state.taken += usize::from(is_fit);
        state.is_reserved |= is_fit && is_alone;
        is_fit.then(|| Seat(self.clone()))
    }

    pub(super) fn ping_every(&self) -> Duration {
        match self.minds_pings.load(Ordering::Relaxed) {
            true => RARE_PING_EVERY,
            false => PING_EVERY,
        }
    }

    /// Returns if the server falls silent with no word since that stream was opened.
    pub(super) async fn never_hears(&self, stream: u64) {
        self.silent.cancelled().await;
        if self.state.lock().heard >= stream {
            std::future::pending().await
        }
    }

    /// For when a reply has begun, which shows that no body is stuck on the way.
    pub(super) fn share(&self) {
        self.state.lock().is_reserved = false;
    }

    /// How many calls the server takes at once.
    pub fn seats(&self) -> usize {
        self.state.lock().seats
    }

    /// Whether a download would have to do with a small part of a wide window.
    pub fn is_slow(&self) -> bool {
        self.state.lock().windows.is_slow()
    }

    /// Whether a download has the wide window, and would lose it if another stalled.
    pub fn is_lent(&self) -> bool {
        self.state.lock().windows.is_lent()
    }

    pub fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    /// `None` while a call has a seat.
    pub fn unused_for(&self) -> Option<Duration> {
        let state = self.state.lock();
        (state.taken == 0).then(|| state.last_used.elapsed())
    }

    /// Open calls run to their end.
    pub fn retire(&self) {
        self.state.lock().sender = None;
        self.worn.cancel();
    }

    pub fn is_retired(&self) -> bool {
        self.state.lock().sender.is_none()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.taken -= 1;
        state.last_used = Instant::now();
        // Its body may still be in the way.
        if state.is_reserved {
            drop(state);
            self.0.retire();
        }
    }
}
