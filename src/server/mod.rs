//! Wires the parts together, listens, and drains.

mod background;
mod listener;
mod ports;
mod setup;
mod signals;

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::select;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use listener::Listener;
pub use ports::raise_descriptor_limit;
pub use setup::Setup;
pub use signals::Signals;

use crate::audit::Audit;
use crate::base::problem::Fatal;
use crate::base::shares;
use crate::call::Proxy;
use crate::config::{Listen, UsersMode};
use crate::policy::Reloader;
use crate::telemetry::Tracer;
use crate::wire::upstream::Upstream;

/// A running proxy.
pub struct Server {
    /// Where the app calls, with the real port in place of 0.
    pub address: Listen,
    /// Notify it to have the policy read again.
    pub hangup: Arc<Notify>,
    pub proxy: Arc<Proxy>,
    accepting: JoinHandle<JoinSet<()>>,
    /// Renewal, the admin port and upkeep, which end with the server.
    background: JoinSet<()>,
}

impl Server {
    /// Listens at once. The first token is fetched in the background.
    pub fn start(mut setup: Setup) -> Result<Self, Fatal> {
        let (settings, net, recorders) = (&setup.settings, setup.net.clone(), &mut setup.recorders);
        recorders.audit = Audit::open(&settings.audit, recorders.metrics.audit_dropped.clone())?;
        recorders.tracer = (setup.export_traces.take())
            .and_then(|export| Tracer::start(export, &settings.upstream.url, net.client.clone()));
        for warning in &setup.warnings {
            tracing::warn!("{warning}");
        }

        let (listener, address) = bind(&settings.listen, "listen")?;
        let admin_port = settings.admin.listen.as_ref();
        let admin_port = admin_port.map(|at| bind(at, "admin.listen")).transpose()?;
        let limit = ports::connection_limit(settings.max_connections);
        shares::configure(limit, settings.users.mode != UsersMode::Off);
        tracing::info!(
            proxy = %address,
            admin = admin_port.as_ref().map(|(_, address)| address.to_string()),
            upstream = %settings.upstream.url.value,
            max_connections = limit,
            version = env!("CARGO_PKG_VERSION"),
            "listening"
        );

        let (mut background, hangup) = (JoinSet::new(), Arc::new(Notify::new()));
        let upstream = Arc::new(Upstream::new(net, &settings.upstream, &recorders.metrics));
        let callers = background::start_callers(&mut setup, &upstream, &mut background);
        let proxy = Proxy::new(
            setup.settings,
            address.clone(),
            callers,
            upstream.clone(),
            setup.recorders,
        );
        let proxy = Arc::new(proxy);
        let reloader = Reloader::start(setup.policy, proxy.policy.clone(), proxy.recorders.clone());
        background.spawn(reloader.follow(setup.inputs, hangup.clone()));
        background.spawn(async move { upstream.maintain().await });
        background.spawn(shares::deal_turns());
        background.spawn(background::tidy(proxy.clone()));
        if let Some((listener, _)) = admin_port {
            background.spawn(ports::serve_admin(listener, proxy.clone()));
        }
        Ok(Self {
            accepting: tokio::spawn(ports::serve_proxy(listener, proxy.clone())),
            address,
            hangup,
            proxy,
            background,
        })
    }

    /// Returns only if a task that should run for ever has died, which leaves the proxy useless.
    pub async fn broken(&mut self) {
        tokio::select! {
            _ = self.background.join_next() => {}
            _ = &mut self.accepting => {}
        }
    }

    /// Returns as soon as the last call has ended. `hurry` cuts the waiting short.
    pub async fn drain(self, hurry: impl Future) {
        let (settings, recorders) = (&self.proxy.settings, &self.proxy.recorders);
        let in_flight = &recorders.metrics.requests_in_flight;
        self.proxy.draining.store(true, Ordering::Relaxed);
        tracing::info!(calls = in_flight.get(), "draining");
        let mut hurry = pin!(hurry);
        let is_hurried = timeout(settings.drain_delay, &mut hurry).await.is_ok();
        self.proxy.stopping.cancel();
        let mut open = self.accepting.await.unwrap_or_default();
        if !is_hurried {
            let all_ended = async { while open.join_next().await.is_some() {} };
            _ = timeout(settings.drain_timeout, select(pin!(all_ended), hurry)).await;
        }
        let calls = in_flight.get();
        if calls > 0 {
            tracing::warn!(
                calls,
                "cutting calls that are still open; drain_timeout sets how long they get"
            );
        }
        open.shutdown().await;

        if let Some(audit) = &recorders.audit {
            audit.flush();
        }
        if let Some(tracer) = recorders.tracer.clone() {
            tracer.shut_down().await;
        }
    }
}

fn bind(listen: &Listen, key: &str) -> Result<(Listener, Listen), Fatal> {
    let bound = Listener::bind(listen).and_then(|listener| Ok((listener.address()?, listener)));
    let (address, listener) = bound.map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => format!("Stop what is using it, or choose another with {key}"),
            _ => format!("Set {key} to an address of this machine that this user may use"),
        };
        Fatal::runtime(format!("Cannot listen on {listen}: {error}. {fix}."))
    })?;
    Ok((listener, address))
}
