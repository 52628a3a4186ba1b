//! The two accept loops, and what each does when it has no room.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::listener::Listener;
use crate::admin::Admin;
use crate::base::platform::DESCRIPTORS_IF_UNLIMITED;
use crate::base::problem::Problem;
use crate::call::{IdleSince, Proxy, errors};
use crate::wire::http1::Inbound;
use crate::wire::net::Socket;

/// Descriptors that calls may not take, so that renewal and the admin port go on in a flood.
const RESERVED_DESCRIPTORS: u64 = 256;
const MAX_BRIEF_CONNECTIONS: usize = 32;
/// Most clients have given up such a connection by then, so closing it seldom races a call.
const MAKES_ROOM_AFTER: Duration = Duration::from_secs(5);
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

/// Accepts until `stopping`, then returns the connections that are still open.
pub async fn serve_proxy(
    listener: Listener,
    proxy: Arc<Proxy>,
    limit: usize,
    stopping: CancellationToken,
) -> JoinSet<()> {
    let (mut open, mut turned_away) = (Connections::default(), Brief::default());
    loop {
        let accepted = tokio::select! {
            biased;
            Some(()) = open.forget_one_that_ended() => continue,
            () = stopping.cancelled() => return open.tasks,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((socket, _)) if open.by_task.len() < limit || open.close_longest_idle() => {
                open.serve(proxy.clone(), socket)
            }
            Ok((socket, _)) => {
                let cause = format!("The proxy is at its limit of {limit} connections");
                let fix = "Reuse or close connections, or raise max_connections and the limit on open files";
                let (proxy, problem) = (proxy.clone(), Problem::busy(cause, fix));
                turned_away
                    .spawn(async move { proxy.turn_away(Inbound::new(socket), &problem).await })
                    .await;
            }
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

pub async fn serve_admin(listener: Listener, admin: Arc<Admin>) {
    let mut open = Brief::default();
    loop {
        let Ok((socket, peer)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let admin = admin.clone();
        let answer = async move |request: Result<&Parts, Problem>| match request {
            Ok(request) => admin.answer(request, peer).await,
            Err(problem) => errors::response(&problem),
        };
        open.spawn(Inbound::answer_once(socket, answer)).await;
    }
}

/// The app's connections.
#[derive(Default)]
struct Connections {
    tasks: JoinSet<()>,
    by_task: HashMap<Id, (AbortHandle, Arc<IdleSince>)>,
}

impl Connections {
    fn serve(&mut self, proxy: Arc<Proxy>, socket: Socket) {
        let idle_since = Arc::<IdleSince>::default();
        let own = idle_since.clone();
        let task = self
            .tasks
            .spawn(async move { proxy.serve(socket, &own).await });
        self.by_task.insert(task.id(), (task, idle_since));
    }

    async fn forget_one_that_ended(&mut self) -> Option<()> {
        let ended = self.tasks.join_next_with_id().await?;
        self.by_task
            .remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        Some(())
    }

    /// Whether one had been idle for long enough.
    fn close_longest_idle(&mut self) -> bool {
        let idle = (self.by_task.iter()).filter_map(|(id, (_, since))| Some((since.get()?, *id)));
        let longest = idle.min_by_key(|(since, _)| *since);
        let longest = longest.filter(|(since, _)| since.elapsed() >= MAKES_ROOM_AFTER);
        let closed = longest.and_then(|(_, id)| self.by_task.remove(&id));
        closed.map(|(task, _)| task.abort()).is_some()
    }
}

/// Connections that get one quick answer. The oldest makes way, so idle ones can't shut out a probe.
#[derive(Default)]
struct Brief(VecDeque<AbortHandle>);

impl Brief {
    async fn spawn(&mut self, connection: impl Future<Output = ()> + Send + 'static) {
        self.0.retain(|task| !task.is_finished());
        if self.0.len() == MAX_BRIEF_CONNECTIONS
            && let Some(oldest) = self.0.pop_front()
        {
            oldest.abort();
        }
        self.0.push_back(tokio::spawn(connection).abort_handle());
        // Each gets its turn to answer before a flood can push it out.
        tokio::task::yield_now().await;
    }
}
