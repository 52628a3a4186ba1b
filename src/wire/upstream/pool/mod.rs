//! The upstream's connections: idle ones for HTTP/1.1, and shared ones for HTTP/2.

mod dialler;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use dialler::Dialler;
pub use dialler::dialler;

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

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Any,
    Http1,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Http2 {
    Expected,
    /// The upstream chose HTTP/1.1 last time.
    Offered,
    Off,
}

/// A way to the upstream, for one call.
pub enum Way {
    /// With when it was opened.
    Http1(Wire, Instant),
    Http2(Seat),
}

pub struct Pool {
    dialler: Dialler,
    settings: UpstreamSettings,
    state: Mutex<State>,
    /// These two wake the upkeep.
    to_sweep: Notify,
    to_warm: Notify,
}

struct State {
    /// A stack, so that the warmest is used and the rest retire. Each has the time when it does.
    idle: Vec<(Way, Instant)>,
    /// The last is the newest, which calls try first, so that the rest empty.
    shared: Vec<Arc<http2::Connection>>,
    /// The latest, and when it began. It ends with the last call that waits for it.
    dial: Option<(WeakShared<Dial>, Instant)>,
    http2: Http2,
    last_call: Instant,
    /// A connection from before then takes no new call.
    fresh_since: Instant,
}

type Dial = BoxFuture<'static, Result<(), Problem>>;

impl Pool {
    pub fn new(dialler: Dialler, settings: UpstreamSettings) -> Arc<Self> {
        let http2 = match (settings.protocol, settings.url.scheme()) {
            (Protocol::Auto, "https") => Http2::Expected,
            _ => Http2::Off,
        };
        Arc::new(Self {
            dialler,
            settings,
            state: Mutex::new(State {
                idle: Vec::new(),
                shared: Vec::new(),
                dial: None,
                http2,
                last_call: Instant::now(),
                fresh_since: Instant::now(),
            }),
            to_sweep: Notify::new(),
            to_warm: Notify::new(),
        })
    }

    pub fn http2(&self) -> Http2 {
        self.state.lock().http2
    }

    /// A way that is open already.
    pub fn take(&self, need: Need) -> Option<Way> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.http2 == Http2::Expected && !self.is_warm(&state, now) {
            self.to_warm.notify_one();
        }
        state.last_call = now;
        if need == Need::Any && state.http2 == Http2::Expected {
            // A server that has ended these may be closing the idle ones too, with no warning.
            let mut newest_first = state.shared.iter().rev();
            return newest_first.find_map(|open| open.seat(MAX_AGE).map(Way::Http2));
        }
        let fit = std::iter::from_fn(|| state.idle.pop()).find(|idle| is_fit(idle, now));
        fit.map(|(way, _)| way)
    }

    /// A way over a new connection. `None` means that it had no seat for the call.
    pub async fn connect(self: &Arc<Self>, need: Need) -> Result<Option<Way>, Problem> {
        let own = match (need, self.http2()) {
            (Need::Any, Http2::Expected) => self.dial_together().await.map(|()| None),
            (Need::Any, Http2::Offered) => self.dial(true).await,
            _ => self.dial(false).await,
        };
        Ok(own?.or_else(|| self.take(need)))
    }

    /// Adds a connection to the pool, or waits for one that is coming and has a seat to spare.
    fn dial_together(self: &Arc<Self>) -> Shared<Dial> {
        let mut state = self.state.lock();
        if let Some((dial, began)) = &state.dial
            && began.elapsed() < JOIN_DIAL_FOR
            && let Some(dial) = dial.upgrade()
            && dial.peek().is_none()
            && dial.strong_count() <= Some(state.seats())
        {
            return dial;
        }
        let (pool, offer_http2) = (self.clone(), state.http2 != Http2::Off);
        let dial = async move {
            if let Some(way) = pool.dial(offer_http2).await? {
                pool.put(way, None);
            }
            Ok(())
        };
        let dial = dial.boxed().shared();
        state.dial = dial.downgrade().map(|dial| (dial, Instant::now()));
        dial
    }

    /// An HTTP/2 connection goes to the pool, and any other to the caller.
    async fn dial(&self, offer_http2: bool) -> Result<Option<Way>, Problem> {
        let dialled = (self.dialler)(offer_http2).await?;
        let seats = {
            let mut state = self.state.lock();
            state.http2 = match state.http2 {
                Http2::Expected if offer_http2 && !dialled.is_http2 => Http2::Offered,
                Http2::Offered if dialled.is_http2 => Http2::Expected,
                unchanged => unchanged,
            };
            state.seats()
        };
        if !dialled.is_http2 {
            return Ok(Some(Way::Http1(Wire::new(dialled.socket), Instant::now())));
        }
        let connection = http2::open(dialled.socket, seats).await;
        let mut state = self.state.lock();
        state.shared.last().inspect(|older| older.worn.cancel());
        state.shared.push(connection);
        self.to_sweep.notify_one();
        self.to_warm.notify_one();
        Ok(None)
    }

    /// `server_limit` is how long the upstream said that it keeps an idle connection.
    pub fn put(&self, way: Way, server_limit: Option<Duration>) {
        let Way::Http1(_, opened) = way else { return };
        // Well before the server does, since a POST that races its close can't be repeated.
        let limit = server_limit.map_or(MAX_AGE, |limit| limit / 4 * 3);
        let limit = limit.min(self.settings.idle_timeout).min(MAX_AGE);
        let retires = (Instant::now() + limit).min(opened + MAX_AGE);
        let mut state = self.state.lock();
        if state.idle.is_empty() {
            self.to_sweep.notify_one();
        }
        if opened >= state.fresh_since {
            state.idle.push((way, retires));
        }
    }

    /// No new call goes over a connection that is open now.
    pub fn start_afresh(&self) {
        let mut state = self.state.lock();
        state.fresh_since = Instant::now();
        state.idle.clear();
        state.shared.iter().for_each(|open| open.retire());
    }

    pub fn give_up_http2(&self) {
        if std::mem::replace(&mut self.state.lock().http2, Http2::Off) != Http2::Off {
            tracing::warn!(
                "The upstream asks for HTTP/1.1, so calls use that from now on. Set \
                 upstream.protocol to http1 to start with it."
            );
        }
    }

    fn is_warm(&self, state: &State, now: Instant) -> bool {
        now.duration_since(state.last_call) < self.settings.keep_warm
    }
}

impl State {
    /// How many calls a new connection should take. A server that allows none will allow some later.
    fn seats(&self) -> usize {
        (self.shared.last()).map_or(USUAL_SEATS, |newest| newest.seats().max(1))
    }
}

fn is_fit((way, retires): &(Way, Instant), now: Instant) -> bool {
    now < *retires && matches!(way, Way::Http1(wire, _) if wire.is_quiet())
}
