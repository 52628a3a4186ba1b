//! Wires the parts together, listens, and drains.

mod listener;
mod ports;
mod services;
mod setup;
mod signals;

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use listener::Listener;
pub use ports::raise_descriptor_limit;
pub use setup::Setup;
pub use signals::{Signals, forward_hangups, survive_stray_signals};

use crate::admin::Admin;
use crate::audit::Audit;
use crate::base::shares;
use crate::call::Proxy;
use crate::config::{ConfigError, Listen, UsersMode};
use crate::identity::Workload;
use crate::policy::Reloader;
use crate::telemetry::{Recorders, Tracer};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] ConfigError),
    #[error("{0}")]
    Bind(String),
}

/// A running proxy.
pub struct Server {
    /// Where the app calls, with the real port in place of 0.
    pub address: Listen,
    /// Notify it to have the policy read again.
    pub hangup: Arc<Notify>,
    admin: Arc<Admin>,
    recorders: Recorders,
    stopping: CancellationToken,
    accepting: JoinHandle<JoinSet<()>>,
    /// Renewal, the admin port and upkeep, which end with the server.
    background: JoinSet<()>,
    drain_delay: Duration,
    drain_timeout: Duration,
}

impl Server {
    /// Listens at once. The first token is fetched in the background.
    pub fn start(setup: Setup) -> Result<Self, StartError> {
        let (settings, net) = (&setup.settings, setup.net);
        let metrics = setup.metrics;
        let recorders = Recorders {
            audit: Audit::open(&settings.audit, metrics.audit_dropped.clone())?,
            tracer: (setup.export_traces).and_then(|export| {
                Tracer::start(export, &settings.upstream.url, net.client.clone())
            }),
            metrics: metrics.clone(),
        };
        for warning in &setup.warnings {
            tracing::warn!("{warning}");
        }

        let (listener, address) = bind(&settings.listen, "listen")?;
        let admin_port = settings
            .admin
            .listen
            .as_ref()
            .map(|at| bind(at, "admin.listen"))
            .transpose()?;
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

        let mut background = JoinSet::new();
        let services = services::start(
            settings,
            setup.source,
            &net,
            recorders.clone(),
            &mut background,
        );
        let hangup = Arc::new(Notify::new());
        let reloader = Reloader::start(setup.policy, services.policy.clone(), recorders.clone());
        background.spawn(reloader.follow(setup.reread_policy, hangup.clone()));
        let admin = Arc::new(Admin {
            workload: services.callers.workload.clone(),
            users: services.callers.users.clone(),
            ledger: services.callers.ledger.clone(),
            policy: services.policy.clone(),
            metrics,
            audit: recorders.audit.clone(),
            crowding: services.crowding.clone(),
            users_mode: settings.users.mode,
            draining: false.into(),
        });
        if let Some((listener, _)) = admin_port {
            background.spawn(ports::serve_admin(listener, admin.clone()));
        }
        let stopping = services.stopping.clone();
        let proxy = Arc::new(Proxy::new(settings, address.clone(), services));
        let accepting = tokio::spawn(ports::serve_proxy(listener, proxy, stopping.clone()));

        Ok(Self {
            address,
            hangup,
            admin,
            recorders,
            stopping,
            accepting,
            background,
            drain_delay: settings.drain_delay,
            drain_timeout: settings.drain_timeout,
        })
    }

    pub fn workload(&self) -> Option<Arc<Workload>> {
        self.admin.workload.clone()
    }

    /// Returns only if a task that should run for ever has died, which leaves the proxy useless.
    pub async fn broken(&mut self) {
        tokio::select! {
            _ = self.background.join_next() => {}
            _ = &mut self.accepting => {}
        }
    }

    /// Returns as soon as the last call has ended. `hurry` cuts the waiting short.
    pub async fn drain(self, hurry: impl Future<Output = ()>) {
        self.admin.draining.store(true, Ordering::Relaxed);
        tracing::info!(
            calls = self.recorders.metrics.requests_in_flight.get(),
            "draining"
        );
        let mut hurry = pin!(hurry);
        let is_hurried = timeout(self.drain_delay, &mut hurry).await.is_ok();
        self.stopping.cancel();
        let mut open = self.accepting.await.unwrap_or_default();
        if !is_hurried {
            let all_ended = async { while open.join_next().await.is_some() {} };
            _ = timeout(self.drain_timeout, select(pin!(all_ended), hurry)).await;
        }
        let calls = self.recorders.metrics.requests_in_flight.get();
        if calls > 0 {
            tracing::warn!(
                calls,
                "cutting calls that are still open; drain_timeout sets how long they get"
            );
        }
        open.shutdown().await;

        if let Some(audit) = &self.recorders.audit {
            audit.flush();
        }
        if let Some(tracer) = self.recorders.tracer {
            tracer.shut_down().await;
        }
    }
}

fn bind(listen: &Listen, key: &str) -> Result<(Listener, Listen), StartError> {
    let bound = Listener::bind(listen).and_then(|listener| Ok((listener.address()?, listener)));
    let (address, listener) = bound.map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => format!("Stop what is using it, or choose another with {key}"),
            _ => format!("Set {key} to an address of this machine that this user may use"),
        };
        StartError::Bind(format!("Cannot listen on {listen}: {error}. {fix}."))
    })?;
    Ok((listener, address))
}
