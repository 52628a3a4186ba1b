//! The tasks that keep what calls are served from fresh. None of them ever returns.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::setup::Setup;
use crate::audit::Audit;
use crate::base::shares;
use crate::call::{Callers, Proxy};
use crate::config::UsersMode;
use crate::identity::exchange::Exchanger;
use crate::identity::source::JwtCache;
use crate::identity::{ExchangeFetcher, KeySet, Users, Workload};
use crate::ledger::{InMemory, Ledger};
use crate::wire::upstream::Upstream;

const TIDY_EVERY: Duration = Duration::from_secs(8);

/// Starts to fetch the workload's token and the issuers' keys.
pub fn start_callers(
    setup: &mut Setup,
    upstream: &Upstream,
    background: &mut JoinSet<()>,
) -> Callers {
    let (settings, net, metrics) = (&setup.settings, &setup.net, &setup.recorders.metrics);
    let (timeout, allow_insecure) = (settings.exchange.timeout, settings.allow_insecure);
    let has_users = settings.users.mode != UsersMode::Off;
    let warm = has_users.then(|| upstream.token_endpoint.clone());
    let exchanger = Arc::new(Exchanger::new(settings, net, warm, setup.recorders.clone()));
    let workload = setup.source.take().map(|source| {
        let fetcher = ExchangeFetcher {
            jwts: JwtCache::new(source, net.clone(), &settings.source, metrics.clone()),
            exchanger: exchanger.clone(),
        };
        let workload = Arc::new(Workload::new(timeout, settings.exchange.idle_after));
        let renewed = workload.clone();
        background.spawn(async move { renewed.keep_fresh(fetcher, fastrand::Rng::new()).await });
        workload
    });
    let users = has_users.then(|| {
        let users = Arc::new(Users::new(settings, exchanger.clone()));
        let (verified, net) = (users.clone(), net.clone());
        background.spawn(async move {
            let net = &net;
            let fetch = |issuer: String| async move {
                KeySet::fetch(net, &issuer, allow_insecure, Instant::now() + timeout).await
            };
            verified.verifier.keep_fresh(fetch).await;
        });
        users
    });
    if workload.is_none() {
        // So that the first user does not wait for discovery. If it fails, that user's call says why.
        tokio::spawn(async move { _ = exchanger.endpoint(Instant::now() + timeout).await });
    }
    let ledger: Arc<dyn Ledger> = match setup.ledger.take() {
        Some(shared) => {
            background.spawn(shared.clone().watch());
            shared
        }
        None => Arc::new(InMemory::new(settings.grants.clone())),
    };
    Callers {
        workload,
        users,
        ledger,
        replaced: metrics.credentials_replaced.clone(),
    }
}

/// Drops what has ended, and gives freed memory back, which the allocator does only while it is busy.
pub async fn tidy(proxy: Arc<Proxy>) {
    loop {
        tokio::time::sleep(TIDY_EVERY).await;
        proxy.callers.ledger.sweep();
        // For a quiet upload whose grant has expired.
        shares::rouse(|holder| holder.grant.is_some());
        if let Some(users) = &proxy.callers.users {
            users.cached().await;
        }
        if let Some(trouble) = proxy.recorders.audit.as_ref().and_then(Audit::trouble) {
            tracing::warn!(code = trouble.code.name(), "{trouble}");
        }
        mimalloc::collect(true);
    }
}
