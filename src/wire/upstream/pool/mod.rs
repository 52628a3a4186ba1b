//! The upstream's connections: idle ones for HTTP/1.1, and shared ones for HTTP/2.

mod dialler;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, WeakShared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

pub use dialler::NetDialler;
use dialler::{Dialled, Dialler, Failed};

use super::http2::{self, Seat};
use crate::base::problem::Problem;
use crate::config::{Protocol, UpstreamSettings};
use crate::wire::http1::Wire;

/// So that even a busy proxy follows a change of address.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A dial that takes longer may be stuck, where a new one would get through.
const JOIN_DIAL_FOR: Duration = Duration::from_secs(1);
/// What RFC 9113 recommends that a server allows.
const USUAL_SEATS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Any,
    /// Unless the upstream speaks only HTTP/2.
    RatherHttp1,
    Http1,
}

/// A way to the upstream, for one call.
pub enum Way {
    Http1(Connection),
    Http2(Seat),
}

pub struct Connection {
    pub wire: Wire,
    pub opened: Instant,
}

pub struct Pool {
    dialler: Box<dyn Dialler>,
    settings: UpstreamSettings,
    offer: http2::Offer,
    state: Mutex<State>,
    /// These two wake the upkeep.
    to_sweep: Notify,
    to_warm: Notify,
}

struct State {
    /// A stack, so that the warmest is used and the rest retire. Each has the time when it does.
    idle: Vec<(Connection, Instant)>,
    /// The last is the newest, which calls try first, so that the rest empty.
    shared: Vec<http2::Connection>,
    /// The latest, and when it began. It ends with the last call that waits for it.
    dial: Option<(WeakShared<Dial>, Instant)>,
    /// What the upstream last chose, when it had the choice.
    chose_http2: Option<bool>,
    /// How many calls its last HTTP/2 connection took.
    seats: usize,
    last_call: Instant,
    /// A connection from before then was vouched for by a CA that may be gone.
    trusted_since: Instant,
}

type Dial = BoxFuture<'static, Result<Arrival, Failed>>;

#[derive(Clone)]
enum Arrival {
    /// For whoever takes it first.
    Http1(Arc<Mutex<Option<Connection>>>),
    Http2(http2::Connection),
}

impl Pool {
    pub fn new(dialler: impl Dialler + 'static, settings: UpstreamSettings) -> Arc<Self> {
        Arc::new(Self {
            dialler: Box::new(dialler),
            offer: http2::Offer::new(
                settings.protocol == Protocol::Auto && settings.url.scheme() == "https",
            ),
            settings,
            state: Mutex::new(State {
                idle: Vec::new(),
                shared: Vec::new(),
                dial: None,
                chose_http2: None,
                seats: USUAL_SEATS,
                last_call: Instant::now(),
                trusted_since: Instant::now(),
            }),
            to_sweep: Notify::new(),
            to_warm: Notify::new(),
        })
    }

    pub fn offers_http2(&self) -> bool {
        self.offer.stands()
    }

    pub fn expects_http2(&self) -> bool {
        self.offers_http2() && self.state.lock().chose_http2 != Some(false)
    }

    /// A way that is open already.
    pub fn take(&self, need: Need) -> Option<Way> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if self.offers_http2() && !self.is_warm(&state, now) {
            self.to_warm.notify_one();
        }
        state.last_call = now;
        if need == Need::Any
            && let Some(seat) = state
                .shared
                .iter()
                .rev()
                .find_map(|open| open.seat(MAX_AGE))
        {
            return Some(Way::Http2(seat));
        }
        // A server that has ended its HTTP/2 connection may be closing these too, with no warning.
        if need == Need::Any && state.chose_http2 == Some(true) && self.offers_http2() {
            return None;
        }
        let fit = std::iter::from_fn(|| state.idle.pop()).find(|idle| is_fit(idle, now));
        fit.map(|(connection, _)| Way::Http1(connection))
    }

    /// Opens a connection, or waits for one that is being opened and will have a seat to spare.
    /// `None` means that it had none after all.
    pub async fn connect(self: &Arc<Self>, need: Need) -> Result<Option<Way>, Problem> {
        let arrival = match self.arrival(need).await {
            Err(failed) if failed.lacks_http1 && need == Need::RatherHttp1 => {
                match self.take(Need::Any) {
                    Some(way) => return Ok(Some(way)),
                    None => self.arrival(Need::Any).await,
                }
            }
            arrival => arrival,
        };
        Ok(match arrival.map_err(|failed| failed.problem)? {
            Arrival::Http1(connection) => connection.lock().take().map(Way::Http1),
            Arrival::Http2(connection) => connection.seat(MAX_AGE).map(Way::Http2),
        })
    }

    async fn arrival(self: &Arc<Self>, need: Need) -> Result<Arrival, Failed> {
        if need != Need::Any || !self.offers_http2() {
            return self.dial(false).await;
        }
        let dial = {
            let mut state = self.state.lock();
            let seats = if state.chose_http2 == Some(false) {
                1
            } else {
                state.seats()
            };
            let latest = state
                .dial
                .as_ref()
                .filter(|(_, began)| began.elapsed() < JOIN_DIAL_FOR);
            let latest = latest.and_then(|(dial, _)| dial.upgrade());
            latest
                .filter(|dial| dial.peek().is_none() && dial.strong_count() <= Some(seats))
                .unwrap_or_else(|| {
                    let pool = self.clone();
                    let dial = async move { pool.dial(true).await }.boxed().shared();
                    state.dial = dial.downgrade().map(|dial| (dial, Instant::now()));
                    dial
                })
        };
        dial.await
    }

    async fn dial(&self, offer_http2: bool) -> Result<Arrival, Failed> {
        let Dialled { socket, is_http2 } = self.dialler.dial(offer_http2).await?;
        let seats = {
            let mut state = self.state.lock();
            state.chose_http2 = offer_http2.then_some(is_http2).or(state.chose_http2);
            state.seats()
        };
        if !is_http2 {
            let (wire, opened) = (Wire::new(socket), Instant::now());
            return Ok(Arrival::Http1(Arc::new(Mutex::new(Some(Connection {
                wire,
                opened,
            })))));
        }
        let connection = http2::open(socket, seats, self.offer.clone()).await;
        let mut state = self.state.lock();
        state.shared.last().inspect(|older| older.wear());
        state.shared.push(connection.clone());
        self.to_sweep.notify_one();
        self.to_warm.notify_one();
        Ok(Arrival::Http2(connection))
    }

    /// For a way that went unused.
    pub fn put_back(&self, way: Way) {
        if let Way::Http1(connection) = way {
            self.put(connection, None);
        }
    }

    /// `server_limit` is how long the upstream said that it keeps an idle connection.
    pub fn put(&self, connection: Connection, server_limit: Option<Duration>) {
        // Well before the server does, since a POST that races its close can't be repeated.
        let limit =
            (self.settings.idle_timeout).min(server_limit.map_or(MAX_AGE, |limit| limit / 4 * 3));
        let retires = (Instant::now() + limit).min(connection.opened + MAX_AGE);
        let mut state = self.state.lock();
        if state.idle.is_empty() {
            self.to_sweep.notify_one();
        }
        if connection.opened >= state.trusted_since {
            state.idle.push((connection, retires));
        }
    }

    /// No new call goes over a connection that is open now.
    pub fn start_afresh(&self) {
        let mut state = self.state.lock();
        state.trusted_since = Instant::now();
        state.idle.clear();
        state.shared.iter().for_each(http2::Connection::retire);
    }

    fn is_warm(&self, state: &State, now: Instant) -> bool {
        now.duration_since(state.last_call) < self.settings.keep_warm
    }
}

impl State {
    /// A server that allows no stream for now will allow some later.
    fn seats(&mut self) -> usize {
        self.seats = self
            .shared
            .last()
            .map_or(self.seats, |newest| newest.seats().max(1));
        self.seats
    }
}

fn is_fit((connection, retires): &(Connection, Instant), now: Instant) -> bool {
    now < *retires && connection.wire.is_quiet()
}
