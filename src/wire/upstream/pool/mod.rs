//! The upstream's connections: idle ones for HTTP/1.1, and shared ones for HTTP/2.

mod dialler;
#[cfg(test)]
mod tests;
mod upkeep;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::unconstrained;
use tokio::time::{Instant, timeout};

use dialler::Dialler;
pub use dialler::dialler;

use super::http2::{self, Seat};
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Queues, Use};
use crate::config::{Protocol, UpstreamSettings};
use crate::wire::http1::{Intake, Wire};
use crate::wire::net::Wish;

/// So that even a busy proxy follows a change of address.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A dial that takes longer may be stuck, where a new one would get through.
const JOIN_DIAL_FOR: Duration = Duration::from_secs(1);
/// What RFC 9113 recommends that a server allows.
const USUAL_SEATS: usize = 100;
/// One takes far more memory than a connection for HTTP/1.1, which a few seats don't make up for.
const MAX_SHARED: usize = 48;
/// A holder with more calls than this gains more from sharing a connection than from its speed.
const FEW_CALLS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Any,
    /// A download may follow, so HTTP/2 will do only where a wide window is free.
    Fast,
    /// Its body could hold up others, so HTTP/2 will do only on a connection that has no call.
    Alone,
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
    /// For dials.
    queues: Queues<8, 32>,
    /// Each dial that calls may join has a clone.
    joint_dials: Arc<()>,
    settings: UpstreamSettings,
    has_downloads: bool,
    minds_pings: Arc<AtomicBool>,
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
    pub fn new(dialler: Dialler, settings: UpstreamSettings, has_downloads: bool) -> Arc<Self> {
        let http2 = match (settings.protocol, settings.url.scheme()) {
            (Protocol::Auto, "https") => Http2::Expected,
            _ => Http2::Off,
        };
        Arc::new(Self {
            dialler,
            queues: Queues::default(),
            joint_dials: Arc::default(),
            settings,
            has_downloads,
            minds_pings: Arc::default(),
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
    pub fn take(&self, need: Need, holder: Holder) -> Option<Way> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.http2 == Http2::Expected && !self.is_warm(&state, now) {
            self.to_warm.notify_one();
        }
        state.last_call = now;
        let (is_alone, should_share) = (need == Need::Alone, state.should_share(need, holder));
        if should_share || (is_alone && state.http2 == Http2::Expected) {
            let seat = (state.shared.iter().rev())
                .filter(|open| need != Need::Fast || !open.is_lent())
                .find_map(|open| open.seat(MAX_AGE, is_alone));
            // A server that has ended these may be closing the idle ones too, with no warning.
            if seat.is_some() || (should_share && self.may_share_more(&state)) {
                return seat.map(Way::Http2);
            }
        }
        while let Some(place) = (state.idle.iter())
            .rposition(|(way, _)| matches!(way, Way::Http1(wire, _) if wire.lend_to(holder)))
        {
            let idle = state.idle.remove(place);
            if is_fit(&idle, now) {
                return Some(idle.0);
            }
        }
        None
    }

    pub fn stay_as_warm_as(&self, other: &Self) {
        let (last_call, mut state) = (other.state.lock().last_call, self.state.lock());
        state.last_call = state.last_call.max(last_call);
        self.to_warm.notify_one();
    }

    fn may_share_more(&self, state: &State) -> bool {
        state.shared.len() + Arc::strong_count(&self.joint_dials) <= MAX_SHARED
    }

    /// A way over a new connection. `None` means that it had no seat for the call.
    pub async fn connect(
        self: &Arc<Self>,
        need: Need,
        holder: Holder,
    ) -> Result<Option<Way>, Problem> {
        let is_joint = {
            let state = self.state.lock();
            state.should_share(need, holder) && self.may_share_more(&state)
        };
        let own = match is_joint {
            true => self.dial_together().await.map(|()| None),
            false => self.dial_alone(need, holder).await,
        };
        // A new connection may be slow too, but it has been waited for.
        let need = if need == Need::Fast { Need::Any } else { need };
        Ok(own?.or_else(|| self.take(need, holder)))
    }

    async fn dial_alone(&self, need: Need, holder: Holder) -> Result<Option<Way>, Problem> {
        let mut turn = pin!(self.queues.turn(holder));
        let _turn = match unconstrained(&mut turn).now_or_never() {
            Some(turn) => turn,
            None => {
                let turn = timeout(self.settings.connect_timeout, turn).await;
                if let Some(fallen_idle) = self.take(need, holder) {
                    return Ok(Some(fallen_idle));
                }
                turn.map_err(|_| queued_too_long())?
            }
        };
        let mut intake = Intake::tuned();
        if !intake.lend_to(holder) {
            intake = Intake::fixed();
            intake.lend_to(holder);
            return self.dial(Wish::Narrow, intake).await;
        }
        match need != Need::Http1 && self.http2() == Http2::Offered {
            true => self.dial(Wish::Either, intake).await,
            false => self.dial(Wish::Http1, intake).await,
        }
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
        let (pool, counted) = (self.clone(), self.joint_dials.clone());
        let wish = match state.http2 {
            Http2::Off => Wish::Http1,
            _ => Wish::Either,
        };
        let dial = async move {
            let _counted = counted;
            if let Some(way) = pool.dial(wish, Intake::tuned()).await? {
                pool.put(way, None);
            }
            Ok(())
        };
        let dial = dial.boxed().shared();
        state.dial = dial.downgrade().map(|dial| (dial, Instant::now()));
        dial
    }

    /// An HTTP/2 connection goes to the pool, and any other to the caller.
    async fn dial(&self, wish: Wish, intake: Intake) -> Result<Option<Way>, Problem> {
        let dialled = (self.dialler)(wish).await?;
        let seats = {
            let mut state = self.state.lock();
            state.http2 = match state.http2 {
                Http2::Expected if wish == Wish::Either && !dialled.is_http2 => Http2::Offered,
                Http2::Offered if dialled.is_http2 => Http2::Expected,
                unchanged => unchanged,
            };
            state.seats()
        };
        if !dialled.is_http2 {
            let wire = Wire::new(dialled.socket, intake);
            return Ok(Some(Way::Http1(wire, Instant::now())));
        }
        let connection = http2::open(
            dialled.socket,
            seats,
            self.has_downloads,
            self.minds_pings.clone(),
        )
        .await;
        let mut state = self.state.lock();
        state.shared.last().inspect(|older| older.worn.cancel());
        state.shared.push(connection);
        self.to_sweep.notify_one();
        self.to_warm.notify_one();
        Ok(None)
    }

    /// `server_limit` is how long the upstream said that it keeps an idle connection.
    pub fn put(&self, way: Way, server_limit: Option<Duration>) {
        let Way::Http1(ref wire, opened) = way else {
            return;
        };
        wire.end_call();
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
    fn should_share(&self, need: Need, holder: Holder) -> bool {
        let is_slow = || self.shared.last().is_some_and(|newest| newest.is_slow());
        match need {
            _ if self.http2 != Http2::Expected => false,
            Need::Any => true,
            Need::Fast => !is_slow() || holder.holds(Use::Calls) > FEW_CALLS,
            // With none open, one is being dialled anyway.
            Need::Alone => self.shared.iter().all(|open| open.is_retired()),
            Need::Http1 => false,
        }
    }

    /// How many calls a new connection should take. A server that allows none will allow some later.
    fn seats(&self) -> usize {
        (self.shared.last()).map_or(USUAL_SEATS, |newest| newest.seats().max(1))
    }
}

fn is_fit((way, retires): &(Way, Instant), now: Instant) -> bool {
    now < *retires && matches!(way, Way::Http1(wire, _) if wire.is_quiet())
}

fn queued_too_long() -> Problem {
    Code::UpstreamUnreachable.because(
        "This caller's earlier calls were still connecting to the upstream after \
         upstream.connect_timeout",
        "Start fewer calls at once. The call was not sent, so it is safe to repeat",
    )
}
