//! Name resolution that holds at most one thread a name, and outlives a DNS outage.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hyper_util::client::legacy::connect::dns;
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Resolving};
use tokio::time::timeout;

/// How long a dial waits for a new answer when there is an old one.
const PATIENCE: Duration = Duration::from_millis(500);

type Answer = Result<Vec<IpAddr>, String>;
type Lookup = dyn Fn(String) -> BoxFuture<'static, Answer> + Send + Sync;

#[derive(Clone)]
pub struct Resolver {
    lookup: Arc<Lookup>,
    names: Arc<Mutex<HashMap<String, Name>>>,
}

#[derive(Default)]
struct Name {
    addresses: Vec<IpAddr>,
    under_way: Option<Shared<BoxFuture<'static, Answer>>>,
    last_reached: Option<IpAddr>,
}

impl Resolver {
    pub fn system() -> Self {
        Self::new(|host| {
            Box::pin(async move {
                let found = tokio::net::lookup_host((host.as_str(), 0)).await;
                let found = found.map_err(|error| format!("cannot resolve {host}: {error}"))?;
                Ok(found.map(|address| address.ip()).collect())
            })
        })
    }

    fn new(lookup: impl Fn(String) -> BoxFuture<'static, Answer> + Send + Sync + 'static) -> Self {
        Self {
            lookup: Arc::new(lookup),
            names: Arc::default(),
        }
    }

    fn resolving(&self, host: &str) -> Resolving {
        let (resolver, host) = (self.clone(), host.to_owned());
        Box::pin(async move {
            let addresses = resolver.addresses(&host).await?.into_iter();
            Ok(Box::new(addresses.map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }

    async fn addresses(&self, host: &str) -> Answer {
        if host == "localhost" {
            // Plain HTTP is allowed to this name, so DNS gets no say in it.
            return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
        }
        let (known, lookup) = {
            let mut names = self.names.lock();
            let name = names.entry(host.to_owned()).or_default();
            let lookup = name
                .under_way
                .get_or_insert_with(|| self.start(host.to_owned()));
            (name.addresses.clone(), lookup.clone())
        };
        if known.is_empty() {
            return lookup.await;
        }
        Ok(timeout(PATIENCE, lookup)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or(known))
    }

    /// Puts `address` first from now on, so that a dead one delays only one dial.
    pub fn reached(&self, host: &str, address: IpAddr) {
        if let Some(name) = self.names.lock().get_mut(host) {
            name.last_reached = Some(address);
            name.addresses.sort_by_key(|known| *known != address);
        }
    }

    /// A task of its own, so that the answer is kept even if every caller has given up.
    fn start(&self, host: String) -> Shared<BoxFuture<'static, Answer>> {
        let resolver = self.clone();
        let task = tokio::spawn(async move {
            let answer = (resolver.lookup)(host.clone()).await;
            let mut names = resolver.names.lock();
            let name = names.entry(host).or_default();
            name.under_way = None;
            name.addresses = answer?;
            name.addresses
                .sort_by_key(|address| Some(*address) != name.last_reached);
            Ok(name.addresses.clone())
        });
        task.map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())))
            .boxed()
            .shared()
    }
}

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> Resolving {
        self.resolving(name.as_str())
    }
}

impl tower_service::Service<dns::Name> for Resolver {
    type Response = Addrs;
    type Error = Box<dyn std::error::Error + Send + Sync>;
    type Future = Resolving;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: dns::Name) -> Resolving {
        self.resolving(name.as_str())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    const OLD: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
    const NEW: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 3));

    /// Gives each answer once, after its delay in seconds. One lookup more is a panic.
    fn scripted(script: Vec<(u64, Answer)>) -> Resolver {
        let script = Mutex::new(script.into_iter());
        Resolver::new(move |_| {
            let (delay, answer) = script.lock().next().unwrap();
            tokio::time::sleep(Duration::from_secs(delay))
                .map(|()| answer)
                .boxed()
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_is_followed_and_an_outage_is_outlived() {
        let down = || Err("no such name".to_owned());
        let resolver = scripted(vec![
            (0, down()),
            (0, Ok(vec![OLD])),
            (0, down()),
            (0, Ok(vec![NEW])),
        ]);
        assert_eq!(resolver.addresses("api").await.unwrap_err(), "no such name");
        for expected in [OLD, OLD, NEW] {
            assert_eq!(resolver.addresses("api").await.unwrap(), [expected]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_hanging_lookup_is_shared_and_holds_no_dial_for_long() {
        let resolver = scripted(vec![
            (0, Ok(vec![OLD])),
            (30, Ok(vec![NEW])),
            (30, Ok(vec![])),
        ]);
        resolver.addresses("api").await.unwrap();
        let start = Instant::now();
        for _ in 0..10 {
            assert_eq!(resolver.addresses("api").await.unwrap(), [OLD]);
        }
        assert_eq!(start.elapsed(), PATIENCE * 10);
        tokio::time::sleep_until(start + Duration::from_millis(30_500)).await;
        assert_eq!(resolver.addresses("api").await.unwrap(), [NEW]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_address_that_worked_stays_first() {
        let resolver = scripted(vec![(0, Ok(vec![OLD, NEW])); 2]);
        resolver.addresses("api").await.unwrap();
        resolver.reached("api", NEW);
        assert_eq!(resolver.addresses("api").await.unwrap(), [NEW, OLD]);
    }
}
