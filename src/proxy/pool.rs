//! Idle connections to the upstream: a stack, so that the warmest is used and the rest retire.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::wire::Wire;
use crate::config::UpstreamSettings;
use crate::net::{Net, display_url};
use crate::problem::{Code, Problem};

/// So that even a busy proxy follows a change of address.
const MAX_AGE: Duration = Duration::from_secs(300);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub struct Connection {
    pub wire: Wire,
    opened: Instant,
}

pub struct Pool {
    net: Net,
    settings: UpstreamSettings,
    /// Each with the time at which it retires.
    idle: Mutex<Vec<(Connection, Instant)>>,
    filled: Notify,
}

impl Pool {
    pub fn new(net: Net, settings: UpstreamSettings) -> Self {
        Self {
            net,
            settings,
            idle: Mutex::default(),
            filled: Notify::new(),
        }
    }

    pub fn take(&self) -> Option<Connection> {
        let (mut idle, now) = (self.idle.lock(), Instant::now());
        std::iter::from_fn(|| idle.pop())
            .find(|idle| is_fit(idle, now))
            .map(|(connection, _)| connection)
    }

    pub async fn dial(&self) -> Result<Connection, Problem> {
        let origin = &self.settings.origin;
        let socket = self
            .net
            .dial(origin, self.settings.connect_timeout)
            .await
            .map_err(|error| {
                let server = format!("the upstream {}", display_url(origin));
                let mut problem = error.problem(Code::UpstreamUnreachable, &server, "upstream.url");
                problem.fix += ". The call was not sent, so it is safe to repeat";
                problem
            })?;
        Ok(Connection {
            wire: Wire::new(socket),
            opened: Instant::now(),
        })
    }

    /// `server_limit` is how long the upstream said that it keeps an idle connection.
    pub fn put(&self, connection: Connection, server_limit: Option<Duration>) {
        // Well before the server does, since a POST that races its close can't be repeated.
        let limit = self
            .settings
            .idle_timeout
            .min(server_limit.map_or(MAX_AGE, |limit| limit / 4 * 3));
        let retires = (Instant::now() + limit).min(connection.opened + MAX_AGE);
        connection.wire.release_memory();
        let mut idle = self.idle.lock();
        if idle.is_empty() {
            self.filled.notify_one();
        }
        idle.push((connection, retires));
    }

    /// Closes retired connections. It sleeps while there are none, and never returns.
    pub async fn sweep(&self) {
        loop {
            self.filled.notified().await;
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                let (mut idle, now) = (self.idle.lock(), Instant::now());
                idle.retain(|idle| is_fit(idle, now));
                if idle.is_empty() {
                    break;
                }
            }
        }
    }
}

fn is_fit((connection, retires): &(Connection, Instant), now: Instant) -> bool {
    now < *retires && connection.wire.is_quiet()
}
