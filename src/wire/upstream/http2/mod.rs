//! HTTP/2 to the upstream: a connection that many calls share, each from a seat of its own.
//!
//! It uses the `h2` crate directly. Pingora's client gives a reply's window back as soon as it is
//! read, and keeps the connection to itself, so `windows` could not be built on it.

mod driver;
mod offer;
mod pipe;
mod stream;
mod windows;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use offer::Offer;
use pipe::Pipe;
pub use stream::Stream;
use windows::Windows;

use crate::base::clock::Moment;
use crate::wire::net::Socket;

/// As over HTTP/1.1.
const MAX_REPLY_HEAD: u32 = 1024 * 1024;
/// A call has at most two of these waiting in `h2`.
const UPLOAD_PIECE: usize = 8 * 1024;

#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Cancelled once another connection would serve new calls better.
    worn: CancellationToken,
    offer: Offer,
}

struct State {
    /// `None` once it takes no new call. It then closes behind the last one.
    sender: Option<SendRequest<Bytes>>,
    seats: usize,
    taken: usize,
    /// How many streams were opened, and how many of those may have left this machine.
    started: u64,
    written: u64,
    has_served: bool,
    /// When a seat was last given up.
    last_used: Option<Instant>,
    /// When the server last spoke, if it has.
    heard: Option<Moment>,
    opened: Moment,
    windows: Windows,
    driver: Waker,
}

/// The right to one stream, so that no call queues behind the server's limit.
pub struct Seat(Connection);

impl Connection {
    /// It does not wait for the server, which is taken to allow `seats` calls until it says.
    pub async fn open(socket: Socket, seats: usize, offer: Offer) -> Self {
        let (pipe, windows) = (Pipe::new(socket), Windows::new());
        let handshake = windows
            .announce(&mut Builder::new())
            .enable_push(false)
            .initial_max_send_streams(seats)
            .max_header_list_size(MAX_REPLY_HEAD)
            .max_send_buffer_size(2 * UPLOAD_PIECE)
            .data_frame_budget(pipe::TINY_FRAME_BUDGET)
            // Or a flood of apps that hang up would end the other calls too.
            .max_local_error_reset_streams(None)
            .handshake(pipe.clone());
        let (sender, protocol) = handshake.await.expect("a pipe takes every write");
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
        let connection = Self(Arc::new(Shared {
            state: Mutex::new(state),
            worn: CancellationToken::new(),
            offer,
        }));
        tokio::spawn(driver::drive(protocol, pipe, connection.clone()));
        connection
    }

    /// Unless it is full, retired, older than `max_age` or overdue for a word from the server.
    pub fn seat(&self, max_age: Duration) -> Option<Seat> {
        let mut state = self.0.state.lock();
        let is_fit = state.sender.is_some()
            && state.taken < state.seats
            && state.opened.monotonic.elapsed() < max_age
            // The driver may not have had its turn since the machine woke.
            && state.silence() < driver::LONGEST_SILENCE;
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
    fn silence(&self) -> Duration {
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
