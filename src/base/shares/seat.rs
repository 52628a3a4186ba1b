//! A connection's place. While it has no admitted call, it makes way for whoever needs the room.

use std::cmp::Reverse;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use slab::Slab;

use super::books::Use;
use super::holder::Holder;
use super::lease::{BOOKS, Lease};
use super::turns::{SLICE, TURNS};

const ROUSED_AT_ONCE: usize = 4;

static PLACES: Mutex<Slab<Place>> = Mutex::new(Slab::new());

#[derive(Clone)]
pub struct Seat(Arc<Number>);

struct Number(usize);

struct Place {
    /// Its last caller's. It is empty once it has made way.
    connection: Lease,
    call: Option<Lease>,
    /// These two are held for all unknown callers together, until the call is admitted.
    head: Lease,
    body: Lease,
    /// When it last began or ended a call.
    since: Instant,
    is_caller_named: bool,
    /// The thread's time, since a caller was last named.
    spent: Duration,
    turn_began: Instant,
    has_turn: bool,
    paces_itself: bool,
    /// What it made way for.
    needed: Option<Use>,
    task: Waker,
}

impl Seat {
    /// `None` if every connection has an admitted call.
    pub fn take() -> Option<Self> {
        let mut places = PLACES.lock();
        let books = BOOKS.lock();
        let is_full = books.held(Use::Connections) >= books.connections;
        let rank = |place: &Place| {
            let holder = place.connection.holder();
            let held = |holder| books.held_by(holder, Use::Connections);
            let counts = (held(Holder::of(holder.subject)), held(holder));
            (counts, Reverse(place.since))
        };
        let yielding = match is_full {
            true => Some(without_call(&mut places).max_by_key(|place| rank(place))?),
            false => None,
        };
        drop(books);
        if let Some(place) = yielding {
            place.make_way(Use::Connections);
        }
        let connection = Lease::connection(Holder::UNKNOWN);
        Some(Self(Arc::new(Number(
            places.insert(Place::new(connection)),
        ))))
    }

    /// One that is not counted, and that neither makes way nor has another do so.
    pub fn spare() -> Self {
        let mut place = Place::new(Lease::empty(Use::Connections, Holder::UNKNOWN));
        place.call = Some(Lease::empty(Use::Calls, Holder::VISITORS));
        place.head = Lease::empty(Use::Heads, Holder::VISITORS);
        Self(Arc::new(Number(PLACES.lock().insert(place))))
    }

    fn place(&self) -> MappedMutexGuard<'_, Place> {
        MutexGuard::map(PLACES.lock(), |places| &mut places[self.0.0])
    }

    /// Does the connection's `work` in its holder's turns. It fails with what it made way for.
    pub async fn run(&self, mut work: Pin<&mut impl Future<Output = ()>>) -> Result<(), Use> {
        let (takes_turns, mut ticket) = (BOOKS.lock().is_shared, None);
        poll_fn(|cx| {
            let mut place = self.place();
            if let Some(needed) = place.needed {
                return Poll::Ready(Err(needed));
            }
            place.task.clone_from(cx.waker());
            place.has_turn =
                !takes_turns || TURNS.lock().may_run(place.payer(), &mut ticket, cx.waker());
            if !place.has_turn && !place.paces_itself {
                return Poll::Pending;
            }
            place.turn_began = Instant::now();
            drop(place);
            let done = work.as_mut().poll(cx);
            if takes_turns {
                let mut place = self.place();
                let time = place.turn_began.elapsed();
                TURNS.lock().spend(place.payer(), time);
                place.spent += time;
            }
            done.map(Ok)
        })
        .await
    }

    /// Lets others have the thread, if this turn has been long.
    pub async fn breathe(&self) {
        if !self.has_turn() || self.place().turn_began.elapsed() > SLICE {
            tokio::task::yield_now().await;
        }
    }

    /// Whether it is run out of turn too, until it stands down. It must then mind its turns itself.
    pub fn pace_itself(&self, does: bool) {
        self.place().paces_itself = does;
    }

    /// If not, it is woken when it has.
    pub fn has_turn(&self) -> bool {
        self.place().has_turn
    }

    /// Before work that is costly for a caller who is not known: newer connections go first.
    pub async fn step_back(&self) {
        self.place().spent += 2 * SLICE;
        tokio::task::yield_now().await;
    }

    /// Who pays for what its call holds.
    pub fn holder(&self) -> Holder {
        let place = self.place();
        match place.is_caller_named {
            true => place.connection.holder(),
            false => Holder::UNKNOWN,
        }
    }

    /// The first byte of a head has come.
    pub fn begin_call(&self) {
        let mut place = self.place();
        place.since = place.turn_began;
    }

    /// Only for a caller who has proved who they are. The seat is theirs even if this fails.
    pub fn admit(&self, holder: Holder) -> Result<(), Use> {
        let mut place = self.place();
        if place.call.is_none() {
            place.belong_to(holder);
            (place.is_caller_named, place.spent) = (true, Duration::ZERO);
            let call = Lease::take(Use::Calls, holder, 1).ok_or(Use::Calls)?;
            place.head.pass_to(holder)?;
            place.body.pass_to(holder)?;
            place.call = Some(call);
        }
        Ok(())
    }

    /// If it must wait, it does not make way meanwhile, as far as that holder's share allows.
    pub async fn keep_during<F: Future>(
        &self,
        wait: F,
        holder: impl FnOnce() -> Holder,
    ) -> F::Output {
        let mut wait = pin!(wait);
        if let Some(done) = wait.as_mut().now_or_never() {
            return done;
        }
        _ = self.admit(holder());
        let done = wait.await;
        self.stand_down();
        done
    }

    /// All that is left of the call is for its caller to read the answer.
    pub fn stand_down(&self) {
        let mut place = self.place();
        (place.call, place.paces_itself) = (None, false);
    }

    pub fn end_call(&self) {
        let mut place = self.place();
        if !std::mem::take(&mut place.is_caller_named) {
            place.belong_to(Holder::UNKNOWN);
        }
        place.call = None;
        place.head = Lease::empty(Use::Heads, Holder::UNKNOWN);
        place.body = Lease::empty(Use::Bodies, Holder::UNKNOWN);
        place.since = place.turn_began;
    }

    /// Whether it now holds `bytes` of [`Use::Heads`] or [`Use::Bodies`]. Before a call is
    /// admitted, older ones that are not admitted either make way for it.
    pub fn hold(&self, purpose: Use, bytes: usize) -> bool {
        let mut places = PLACES.lock();
        loop {
            let own = &mut places[self.0.0];
            let (since, is_admitted) = (own.since, own.call.is_some());
            if own.lease(purpose).resize(bytes) {
                return true;
            }
            let holder = own.lease(purpose).holder();
            let older = without_call(&mut places).filter(|place| place.since < since);
            let holding = older.filter_map(|place| {
                let lease = place.lease(purpose);
                (!lease.is_empty() && lease.holder() == holder).then_some(place)
            });
            match holding.min_by_key(|place| place.since) {
                Some(oldest) if !is_admitted => oldest.make_way(purpose),
                _ => return false,
            }
        }
    }
}

/// Has these holders' connections look again at what they wait for. So an open call needs no
/// subscription to hear of a new policy, or of its grant's end.
pub fn rouse(is_concerned: impl Fn(Holder) -> bool) {
    for (_, place) in PLACES.lock().iter() {
        if is_concerned(place.connection.holder()) {
            place.task.wake_by_ref();
        }
    }
}

/// The same for all, a few at a time, for when each may have much to look at.
pub async fn rouse_gradually() {
    let tasks = Vec::from_iter(PLACES.lock().iter().map(|(_, place)| place.task.clone()));
    for few in tasks.chunks(ROUSED_AT_ONCE) {
        few.iter().for_each(Waker::wake_by_ref);
        tokio::task::yield_now().await;
    }
}

fn without_call(places: &mut Slab<Place>) -> impl Iterator<Item = &mut Place> {
    let places = places.iter_mut().map(|(_, place)| place);
    places.filter(|place| place.call.is_none() && !place.connection.is_empty())
}

impl Place {
    fn new(connection: Lease) -> Self {
        let now = Instant::now();
        Self {
            connection,
            call: None,
            head: Lease::empty(Use::Heads, Holder::UNKNOWN),
            body: Lease::empty(Use::Bodies, Holder::UNKNOWN),
            since: now,
            is_caller_named: false,
            spent: Duration::ZERO,
            turn_began: now,
            has_turn: true,
            paces_itself: false,
            needed: None,
            task: Waker::noop().clone(),
        }
    }

    fn lease(&mut self, purpose: Use) -> &mut Lease {
        match purpose {
            Use::Heads => &mut self.head,
            _ => &mut self.body,
        }
    }

    fn belong_to(&mut self, holder: Holder) {
        if self.connection.holder() != holder {
            self.connection = Lease::connection(holder);
        }
    }

    fn payer(&self) -> Holder {
        match self.connection.holder() {
            Holder::UNKNOWN if self.spent > SLICE => Holder::LINGERING,
            holder => holder,
        }
    }

    /// Its leases go at once, and its memory as soon as its task is run.
    fn make_way(&mut self, needed: Use) {
        for lease in [&mut self.connection, &mut self.head, &mut self.body] {
            lease.release();
        }
        self.needed = Some(needed);
        self.task.wake_by_ref();
    }
}

impl Drop for Number {
    fn drop(&mut self) {
        PLACES.lock().remove(self.0);
    }
}
