//! Name resolution that holds at most one thread a name, and outlives a DNS outage.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Resolving};
use tokio::time::timeout;

/// How long a dial waits for a new answer when there is an old one.
const PATIENCE: Duration = Duration::from_millis(500);

type Answer = Result<Vec<IpAddr>, String>;

#[derive(Clone, Default)]
pub struct Resolver(Arc<Mutex<HashMap<String, Name>>>);

#[derive(Default)]
struct Name {
    /// The one that last worked is first.
    addresses: Vec<IpAddr>,
    under_way: Option<Shared<BoxFuture<'static, Answer>>>,
}

impl Resolver {
    pub fn resolving(&self, host: &str) -> Resolving {
        let (resolver, host) = (self.clone(), host.to_owned());
        Box::pin(async move {
            let addresses = resolver
                .addresses(&host, look_up(host.clone()).boxed())
                .await?;
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }

    /// Runs `lookup`, unless one is under way.
    async fn addresses(&self, host: &str, lookup: BoxFuture<'static, Answer>) -> Answer {
        let (known, lookup) = {
            let mut names = self.0.lock();
            let name = names.entry(host.to_owned()).or_default();
            let lookup = name.under_way.get_or_insert_with(|| {
                let lookup = self.clone().keep(host.to_owned(), lookup).boxed().shared();
                // So that the answer is kept even if every dial has given up.
                tokio::spawn(lookup.clone());
                lookup
            });
            (name.addresses.clone(), lookup.clone())
        };
        if known.is_empty() {
            return lookup.await;
        }
        let fresh = timeout(PATIENCE, lookup).await.ok().and_then(Result::ok);
        Ok(fresh.unwrap_or(known))
    }

    async fn keep(self, host: String, lookup: BoxFuture<'static, Answer>) -> Answer {
        let answer = lookup.await;
        let mut names = self.0.lock();
        let name = names.entry(host).or_default();
        name.under_way = None;
        let mut addresses = answer?;
        addresses.sort_by_key(|address| Some(address) != name.addresses.first());
        name.addresses.clone_from(&addresses);
        Ok(addresses)
    }

    /// Puts `address` first from now on, so that a dead one delays only one dial.
    pub fn reached(&self, host: &str, address: IpAddr) {
        if let Some(name) = self.0.lock().get_mut(host) {
            name.addresses.sort_by_key(|known| *known != address);
        }
    }
}

async fn look_up(host: String) -> Answer {
    if host == "localhost" {
        // Plain HTTP is allowed to this name, so DNS gets no say in it.
        return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
    }
    let found = tokio::net::lookup_host((host.as_str(), 0)).await;
    let found = found.map_err(|error| format!("cannot resolve {host}: {error}"))?;
    Ok(found.map(|address| address.ip()).collect())
}

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> Resolving {
        self.resolving(name.as_str())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    const OLD: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
    const NEW: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 3));

    /// With a lookup that gives `answer` after so many seconds.
    async fn ask(resolver: &Resolver, seconds: u64, answer: Answer) -> Answer {
        let lookup = tokio::time::sleep(Duration::from_secs(seconds)).map(|()| answer);
        resolver.addresses("api", lookup.boxed()).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_is_followed_and_an_outage_is_outlived() {
        let (resolver, down) = (Resolver::default(), || Err("no such name".to_owned()));
        assert_eq!(ask(&resolver, 0, down()).await, down());
        assert_eq!(ask(&resolver, 5, Ok(vec![OLD])).await, Ok(vec![OLD]));
        assert_eq!(ask(&resolver, 0, down()).await, Ok(vec![OLD]));
        assert_eq!(ask(&resolver, 0, Ok(vec![NEW])).await, Ok(vec![NEW]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_hanging_lookup_is_shared_and_holds_no_dial_for_long() {
        let resolver = Resolver::default();
        ask(&resolver, 0, Ok(vec![OLD])).await.unwrap();
        let start = Instant::now();
        for seconds in [30, 0, 0] {
            assert_eq!(ask(&resolver, seconds, Ok(vec![NEW])).await, Ok(vec![OLD]));
        }
        assert_eq!(start.elapsed(), PATIENCE * 3);
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert_eq!(ask(&resolver, 30, Ok(vec![])).await, Ok(vec![NEW]));
    }

    #[tokio::test(start_paused = true)]
    async fn the_address_that_worked_stays_first() {
        let (resolver, both) = (Resolver::default(), || Ok(vec![OLD, NEW]));
        ask(&resolver, 0, both()).await.unwrap();
        resolver.reached("api", NEW);
        assert_eq!(ask(&resolver, 0, both()).await, Ok(vec![NEW, OLD]));
    }
}
