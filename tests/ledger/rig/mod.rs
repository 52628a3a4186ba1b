//! What these tests add to those of `tests/proxy`. Most begin with [`Site::start`].

mod commands;
mod load;
mod relay;
mod site;

use std::time::{Duration, Instant};

use futures_util::future::join_all;
pub use serde_json::{Value, json};

pub use self::commands::Cell;
pub use self::load::{Attempt, Load};
pub use self::relay::{Loss, Relay};
pub use self::site::*;
pub use crate::support::calls::*;
pub use crate::support::check::{assert_hides, assert_mentions};
use crate::support::server::Feed;
pub use crate::support::store::{KEY, Store};
pub use crate::support::{Client, Connection, Launch, Proxy, Reply, eventually, jwt, within};

/// For a refusal, for a recovery and for a cut alike.
const PROMISED: Duration = Duration::from_secs(2);

pub async fn promptly<T>(what: &str, future: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let value = within(what, future).await;
    let taken = started.elapsed();
    assert!(taken < PROMISED, "{what} took {taken:?}");
    value
}

pub async fn send(proxy: &Client, credential: &str, path: &str) -> Reply {
    let headers = [("Authorization", &*format!("Bearer {credential}"))];
    proxy.call("POST", path, &headers, "{}").await
}

pub async fn child_of(proxy: &Client, parent: &str, terms: Fields<'_>) -> String {
    ask(proxy, parent, terms).await.handle()
}

pub async fn sign_out(proxy: &Client, subject: &str) -> Value {
    revoke(proxy, &[("token", &jwt::for_subject(subject))]).await
}

pub async fn who(proxy: &Client, handle: &str) -> Value {
    whoami(proxy, handle).await.assert_status(200).json()
}

/// What is left of the grant's first limit.
pub async fn remaining(proxy: &Client, handle: &str) -> u64 {
    let left = who(proxy, handle).await["limits"][0]["remaining"].as_f64();
    left.unwrap() as u64
}

/// How many more calls are admitted, found by using them up at each proxy in turn.
pub async fn use_up(fleet: &[Proxy], credential: &str, path: &str) -> usize {
    for (admitted, proxy) in fleet.iter().cycle().take(100).enumerate() {
        let reply = send(proxy, credential, path).await;
        if reply.status != 200 {
            reply.assert_error(429, "LIMIT_REACHED");
            return admitted;
        }
    }
    panic!("no limit was reached");
}

pub async fn assert_works(fleet: &[Proxy], handle: &str) {
    for proxy in fleet {
        call_as(proxy, handle).await.assert_status(200);
    }
}

pub async fn assert_ended(fleet: &[Proxy], handle: &str, reason: &str) {
    for proxy in fleet {
        let reply = call_as(proxy, handle).await;
        reply.assert_error(401, "GRANT_ENDED");
        assert_eq!(reply.json()["json"]["data"]["reason"], reason);
    }
}

/// Requires that each proxy soon uses the store again, and refuses the handle until then.
pub async fn until_back(fleet: &[Proxy], handle: &str) {
    let each = fleet.iter().map(|proxy| {
        eventually("the store to be used", async move || {
            let reply = call_as(proxy, handle).await;
            if reply.status == 503 {
                reply.assert_error(503, "LEDGER_UNAVAILABLE");
            }
            reply.status != 503
        })
    });
    promptly("the recovery", join_all(each)).await;
}

/// A reply that has begun, and goes on for as long as it is fed.
pub struct Stream(Feed, Connection);

impl Stream {
    pub async fn open(site: &Site, proxy: &Client, handle: &str) -> Self {
        let feed = site.world.upstream.stream("/events", &[]);
        let mut app = proxy.connect().await;
        let headers = [("Swirls-Subject-Token", handle)];
        let head = crate::support::client::head("GET", "/events", &headers);
        app.send(head).await;
        app.head().await.assert_status(200);
        Self(feed, app)
    }

    pub async fn assert_flows(&mut self) {
        self.0.send(Ok("event".into())).await.unwrap();
        assert_eq!(self.1.chunk().await.unwrap().unwrap(), b"event");
    }

    pub async fn assert_cut(mut self) {
        assert!(self.1.chunk().await.is_err(), "it went on, or looked whole");
        within("the upstream to be left", self.0.closed()).await;
    }
}
