//! The two accept loops, and what each does when it has no room.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::task::{AbortHandle, JoinSet, yield_now};
use tokio::time::sleep;

use super::listener::Listener;
use crate::admin;
use crate::base::platform::DESCRIPTORS_IF_UNLIMITED;
use crate::base::problem::Problem;
use crate::base::shares::{Seat, Use, let_newcomers_in};
use crate::call::{Proxy, errors};
use crate::wire::http1::Inbound;

/// Descriptors that calls may not take, so that renewal and the admin port go on in a flood.
const RESERVED_DESCRIPTORS: u64 = 256;
const MAX_BRIEF_CONNECTIONS: usize = 32;
const ACCEPTED_AT_ONCE: u32 = 8;
/// A failed accept fails again at once, so without a pause the loop would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Soft limits are often 1,024, which is too few for `max_connections`.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(DESCRIPTORS_IF_UNLIMITED);
    limit.current = limit.current.map(|current| current.max(wanted));
    _ = setrlimit(Resource::Nofile, limit);
}

/// `wanted`, or as many as the descriptor limit allows at two for each.
pub fn connection_limit(wanted: usize) -> usize {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let for_calls = descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2);
    wanted
        .min(usize::try_from(for_calls / 2).unwrap_or(usize::MAX))
        .max(1)
}

/// Accepts until the proxy is stopping, then returns the connections that are still open.
pub async fn serve_proxy(listener: Listener, proxy: Arc<Proxy>) -> JoinSet<()> {
    let (mut open, mut turned_away) = (JoinSet::new(), Brief::default());
    let mut count = 0;
    loop {
        let accepted = tokio::select! {
            biased;
            Some(_) = open.join_next() => continue,
            () = proxy.stopping.cancelled() => return open,
            accepted = listener.accept() => accepted,
        };
        let Ok((socket, _)) = accepted else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let proxy = proxy.clone();
        match Seat::take() {
            Some(seat) => drop(open.spawn(async move { proxy.serve(socket, seat).await })),
            None => turned_away.spawn(async move {
                let mut app = Inbound::new(socket, Seat::spare());
                let problem = Problem::no_room(Use::Connections);
                proxy.turn_away(&mut app, &problem).await;
            }),
        }
        count = (count + 1) % ACCEPTED_AT_ONCE;
        if count == 0 {
            let_newcomers_in().await;
        }
    }
}

pub async fn serve_admin(listener: Listener, proxy: Arc<Proxy>) {
    let mut open = Brief::default();
    loop {
        let Ok((socket, peer)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let proxy = proxy.clone();
        let answer = async move |request: Result<&Parts, Problem>| match request {
            Ok(request) => admin::answer(&proxy, request, peer).await,
            Err(problem) => errors::response(&problem),
        };
        open.spawn(Inbound::answer_once(socket, answer));
        yield_now().await;
    }
}

/// Connections that get one quick answer. The oldest makes way, so idle ones can't shut out a probe.
#[derive(Default)]
struct Brief(VecDeque<AbortHandle>);

impl Brief {
    fn spawn(&mut self, connection: impl Future<Output = ()> + Send + 'static) {
        self.0.retain(|task| !task.is_finished());
        if self.0.len() == MAX_BRIEF_CONNECTIONS
            && let Some(oldest) = self.0.pop_front()
        {
            oldest.abort();
        }
        self.0.push_back(tokio::spawn(connection).abort_handle());
    }
}
