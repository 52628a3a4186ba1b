//! Builds what calls are served from, and starts the tasks that keep it fresh.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::audit::Audit;
use crate::base::shares;
use crate::call::{Callers, Services};
use crate::config::{Settings, UsersMode};
use crate::identity::exchange::Exchanger;
use crate::identity::source::{JwtCache, Source};
use crate::identity::{ExchangeFetcher, KeySet, Users, Workload};
use crate::ledger::InMemory;
use crate::telemetry::Recorders;
use crate::wire::net::Net;
use crate::wire::upstream::Upstream;

const TIDY_EVERY: Duration = Duration::from_secs(8);

/// No task in `background` ever returns.
pub fn start(
    settings: &Settings,
    source: Option<Box<dyn Source>>,
    net: &Net,
    recorders: Recorders,
    background: &mut JoinSet<()>,
) -> Services {
    let exchanger = Arc::new(Exchanger::new(settings, net, recorders.clone()));
    let workload = source.map(|source| {
        let (audience, metrics) = (settings.source.audience.clone(), recorders.metrics.clone());
        let fetcher = ExchangeFetcher {
            jwts: JwtCache::new(source, net.clone(), audience, metrics),
            exchanger: exchanger.clone(),
        };
        let workload = Arc::new(Workload::new(
            settings.exchange.timeout,
            settings.exchange.idle_after,
        ));
        let renewed = workload.clone();
        background.spawn(async move { renewed.keep_fresh(fetcher, fastrand::Rng::new()).await });
        workload
    });
    let users = (settings.users.mode != UsersMode::Off).then(|| {
        let users = Arc::new(Users::new(settings, exchanger.clone()));
        background.spawn(keep_keys_fresh(users.clone(), net.clone(), settings));
        users
    });
    if workload.is_none() {
        // So that the first user does not wait for discovery. If it fails, that user's call says why.
        let deadline = Instant::now() + settings.exchange.timeout;
        tokio::spawn(async move { _ = exchanger.endpoint(deadline).await });
    }
    let services = Services {
        policy: Arc::default(),
        callers: Callers {
            workload,
            users,
            ledger: Arc::new(InMemory::new(settings.grants.clone())),
            replaced: recorders.metrics.credentials_replaced.clone(),
        },
        upstream: Arc::new(Upstream::new(
            net.clone(),
            &settings.upstream,
            &recorders.metrics,
        )),
        recorders,
        crowding: Arc::default(),
        stopping: Default::default(),
    };
    let upstream = services.upstream.clone();
    background.spawn(async move { upstream.maintain().await });
    background.spawn(net.clone().follow_ca_file());
    background.spawn(shares::deal_turns());
    background.spawn(tidy(services.clone()));
    services
}

fn keep_keys_fresh(
    users: Arc<Users>,
    net: Net,
    settings: &Settings,
) -> impl Future<Output = ()> + use<> {
    let (timeout, allow_insecure) = (settings.exchange.timeout, settings.allow_insecure);
    async move {
        let net = &net;
        let fetch = |issuer: String| async move {
            KeySet::fetch(net, &issuer, allow_insecure, Instant::now() + timeout).await
        };
        users.verifier.keep_fresh(fetch).await;
    }
}

/// Drops what has ended, and gives freed memory back, which the allocator does only while it is busy.
async fn tidy(services: Services) {
    loop {
        tokio::time::sleep(TIDY_EVERY).await;
        services.callers.ledger.sweep().await;
        // For a quiet upload whose grant has expired.
        shares::rouse(|holder| holder.grant.is_some());
        if let Some(users) = &services.callers.users {
            users.cached().await;
        }
        if let Some(trouble) = services.recorders.audit.as_ref().and_then(Audit::trouble) {
            tracing::warn!(code = trouble.code.name(), "{trouble}");
        }
        mimalloc::collect(true);
    }
}
