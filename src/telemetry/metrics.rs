//! The Prometheus metrics. No label takes a value that a caller chooses.

use http::Method;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

use crate::base::platform;
use crate::base::problem::Code;
use crate::base::shares::Use;

const SECONDS: &[f64] = &[
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];

/// Makes each a field, and registers it with its comment as its help.
macro_rules! metrics {
    ($(
        #[doc = $help:literal]
        $field:ident: $kind:ty = $($make:ident)::+($name:literal $(, $labels:expr)?);
    )*) => {
        pub struct Metrics {
            registry: Registry,
            $(pub $field: $kind,)*
        }

        fn register_all() -> prometheus::Result<Metrics> {
            let registry = Registry::new();
            $(
                let opts = Opts::new($name, $help.trim()).namespace("swirls_proxy");
                let $field = $($make)::+(opts $(, &$labels)?)?;
                registry.register(Box::new($field.clone()))?;
            )*
            if let Some(process) = platform::process_metrics() {
                registry.register(process)?;
            }
            Ok(Metrics { registry, $($field),* })
        }
    };
}

metrics! {
    /// Always 1
    build_info: IntGaugeVec = IntGaugeVec::new("build_info", ["version"]);
    /// Calls, by the status that the app got; a denied MCP tool counts as 403 or 429
    requests: IntCounterVec = IntCounterVec::new("requests_total", ["method", "code"]);
    /// Until the reply's headers
    request_duration: Histogram = seconds("request_duration_seconds");
    /// Open calls, streams included
    requests_in_flight: IntGauge = IntGauge::with_opts("requests_in_flight");
    /// The proxy's own errors, by their code
    errors: IntCounterVec = IntCounterVec::new("errors_total", ["reason"]);
    /// Calls sent again after a 401
    replays: IntCounter = IntCounter::with_opts("replays_total");
    /// Connections opened to the upstream
    upstream_connections: IntCounterVec =
        IntCounterVec::new("upstream_connections_total", ["protocol"]);
    /// Reads of the JWT source
    source_fetches: IntCounterVec = IntCounterVec::new("source_fetches_total", ["result"]);
    /// Token exchanges
    exchanges: IntCounterVec = IntCounterVec::new("exchanges_total", ["identity", "result"]);
    /// Discovery and exchange
    exchange_duration: Histogram = seconds("exchange_duration_seconds");
    /// When the workload's token expires, or 0
    token_expiry: IntGauge = IntGauge::with_opts("token_expiry_timestamp_seconds");
    /// When the workload's JWT expires, or 0
    subject_token_expiry: IntGauge = IntGauge::with_opts("subject_token_expiry_timestamp_seconds");
    /// 1 while /readyz passes
    ready: IntGauge = IntGauge::with_opts("ready");
    /// 1 while renewal is paused for want of calls
    idle: IntGauge = IntGauge::with_opts("idle");
    /// Users whose tokens are kept
    user_cache_entries: IntGauge = IntGauge::with_opts("user_cache_entries");
    /// Calls whose own credential was replaced by the workload's
    credentials_replaced: IntCounter = IntCounter::with_opts("credentials_replaced_total");
    /// What was done with grants
    grants: IntCounterVec = IntCounterVec::new("grants_total", ["action"]);
    /// Grants that have not ended, in the ledger in memory
    grants_live: IntGauge = IntGauge::with_opts("grants_live");
    /// 1 while the shared ledger's store can't be used
    ledger_failing: IntGauge = IntGauge::with_opts("ledger_failing");
    /// Trips to the shared ledger's store
    ledger_operations: IntCounterVec = IntCounterVec::new("ledger_operations_total", ["result"]);
    /// Until the store's answer
    ledger_duration: Histogram = seconds("ledger_duration_seconds");
    /// 1 for each layer in force
    policy_info: IntGaugeVec = IntGaugeVec::new("policy_info", ["layer", "digest"]);
    /// Policy files and folders that can't be used
    policy_files_broken: IntGauge = IntGauge::with_opts("policy_files_broken");
    /// Calls that only an observed layer would refuse
    policy_observed: IntCounter = IntCounter::with_opts("policy_observed_total");
    /// 1 while the stop file refuses every call
    stopped: IntGauge = IntGauge::with_opts("stopped");
    /// Audit lines that were lost
    audit_dropped: IntCounter = IntCounter::with_opts("audit_dropped_total");
    /// 1 while the audit trail can't be written
    audit_failing: IntGauge = IntGauge::with_opts("audit_failing");
    /// Calls and connections that were refused or closed to hold their caller to its share
    share_refusals: IntCounterVec = IntCounterVec::new("share_refusals_total", ["resource"]);
    /// Log lines that were lost
    logs_dropped: IntCounter = IntCounter::with_opts("logs_dropped_total");
}

fn seconds(opts: Opts) -> prometheus::Result<Histogram> {
    Histogram::with_opts(HistogramOpts::from(opts).buckets(SECONDS.to_vec()))
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = register_all().expect("metric names are valid and unique");
        let version = [env!("CARGO_PKG_VERSION")];
        metrics.build_info.with_label_values(&version).set(1);
        metrics.start_series_at_zero();
        metrics
    }
}

impl Metrics {
    /// `increase()` misses the first event of a series that did not exist before it.
    fn start_series_at_zero(&self) {
        for code in Code::ALL {
            self.errors.with_label_values(&[code.name()]);
        }
        for resource in Use::REFUSED_FOR {
            self.share_refusals.with_label_values(&[resource.name()]);
        }
        for result in ["ok", "error"] {
            self.source_fetches.with_label_values(&[result]);
            self.ledger_operations.with_label_values(&[result]);
        }
        for protocol in ["http1", "http2"] {
            self.upstream_connections.with_label_values(&[protocol]);
        }
        for action in ["issued", "extended", "revoked", "displaced"] {
            self.grants.with_label_values(&[action]);
        }
        for identity in ["workload", "user"] {
            for result in ["ok", "rejected", "unavailable"] {
                self.exchanges.with_label_values(&[identity, result]);
            }
        }
    }

    pub fn held_to_share(&self, resource: Use) {
        (self.share_refusals.with_label_values(&[resource.name()])).inc();
    }

    /// The app chooses the method, so unusual ones share a label.
    pub fn method_label(method: &Method) -> &'static str {
        ["POST", "GET", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"]
            .into_iter()
            .find(|known| method == known)
            .unwrap_or("other")
    }

    pub fn render(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .unwrap_or_default()
    }
}
