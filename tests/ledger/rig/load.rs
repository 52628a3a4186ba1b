//! Steady calls to every proxy, each with a path of its own.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::support::client::request;
use crate::support::{Client, Proxy, eventually};

/// A call that found a proxy listening.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub handle: String,
    pub target: String,
    pub started: Instant,
    /// `None` if its connection broke.
    pub status: Option<u16>,
}

pub struct Load {
    attempts: Arc<Mutex<Vec<Attempt>>>,
    stop: CancellationToken,
    agents: JoinSet<()>,
}

impl Load {
    /// One agent for each handle at each proxy, which calls `/load`.
    pub fn start(fleet: &[Proxy], handles: &[&String]) -> Self {
        let mut load = Self {
            attempts: Arc::default(),
            stop: CancellationToken::new(),
            agents: JoinSet::new(),
        };
        for (proxy, handle) in (fleet.iter()).flat_map(|at| handles.iter().map(move |&of| (at, of)))
        {
            let (proxy, handle) = (proxy.client.clone(), handle.clone());
            let (attempts, stop) = (load.attempts.clone(), load.stop.clone());
            load.agents.spawn(async move {
                while !stop.is_cancelled() {
                    let attempt = attempt(&proxy, &handle).await;
                    attempts.lock().extend(attempt);
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            });
        }
        load
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&[Attempt]) -> bool) {
        eventually(what, async || holds(&self.attempts.lock())).await;
    }

    /// Lets 30 more calls end.
    pub async fn go_on(&self) {
        let enough = self.attempts.lock().len() + 30;
        self.until("more calls", |all| all.len() >= enough).await;
    }

    pub async fn finish(self) -> Vec<Attempt> {
        self.stop.cancel();
        self.agents.join_all().await;
        self.attempts.lock().clone()
    }
}

async fn attempt(proxy: &Client, handle: &str) -> io::Result<Attempt> {
    let (target, started) = (format!("/load?{:x}", fastrand::u64(..)), Instant::now());
    let mut app = proxy.try_connect().await?;
    let headers = [("Swirls-Subject-Token", handle)];
    app.send(request("POST", &target, &headers, b"{}")).await;
    let head = app.try_head().await;
    Ok(Attempt {
        handle: handle.into(),
        target,
        started,
        status: head.ok().map(|head| head.status),
    })
}
