//! The Prometheus metrics. No label takes a value that a caller chooses.

use http::Method;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

use crate::base::platform;
use crate::base::problem::Code;

const SECONDS: &[f64] = &[
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];

pub struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub request_duration: Histogram,
    pub requests_in_flight: IntGauge,
    pub errors: IntCounterVec,
    pub replays: IntCounter,
    pub upstream_connections: IntCounterVec,
    pub source_fetches: IntCounterVec,
    pub exchanges: IntCounterVec,
    pub exchange_duration: Histogram,
    pub token_expiry: IntGauge,
    pub subject_token_expiry: IntGauge,
    pub ready: IntGauge,
    pub idle: IntGauge,
    pub user_cache_entries: IntGauge,
    pub credentials_replaced: IntCounter,
    pub grants: IntCounterVec,
    pub grants_live: IntGauge,
    pub policy_info: IntGaugeVec,
    pub policy_files_broken: IntGauge,
    pub policy_observed: IntCounter,
    pub stopped: IntGauge,
    pub audit_dropped: IntCounter,
    pub logs_dropped: IntCounter,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("swirls_proxy");
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help)));
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        let counters = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(opts(name, help), labels))
        };
        let histogram = |name, help| {
            let opts = HistogramOpts::from(opts(name, help)).buckets(SECONDS.to_vec());
            register(&registry, Histogram::with_opts(opts))
        };

        let build =
            opts("build_info", "Always 1").const_label("version", env!("CARGO_PKG_VERSION"));
        register(&registry, IntGauge::with_opts(build)).set(1);
        if let Some(process) = platform::process_metrics() {
            registry.register(process).expect("metric names are unique");
        }

        let metrics = Self {
            requests: counters(
                "requests_total",
                "Calls, by the status that the app got; a denied MCP tool counts as 403 or 429",
                &["method", "code"],
            ),
            request_duration: histogram("request_duration_seconds", "Until the reply's headers"),
            requests_in_flight: gauge("requests_in_flight", "Open calls, streams included"),
            errors: counters(
                "errors_total",
                "The proxy's own errors, by their code",
                &["reason"],
            ),
            replays: counter("replays_total", "Calls sent again after a 401"),
            upstream_connections: counters(
                "upstream_connections_total",
                "Connections opened to the upstream",
                &["protocol"],
            ),
            source_fetches: counters(
                "source_fetches_total",
                "Reads of the JWT source",
                &["result"],
            ),
            exchanges: counters(
                "exchanges_total",
                "Token exchanges",
                &["identity", "result"],
            ),
            exchange_duration: histogram("exchange_duration_seconds", "Discovery and exchange"),
            token_expiry: gauge(
                "token_expiry_timestamp_seconds",
                "When the workload's token expires, or 0",
            ),
            subject_token_expiry: gauge(
                "subject_token_expiry_timestamp_seconds",
                "When the workload's JWT expires, or 0",
            ),
            ready: gauge("ready", "1 while /readyz passes"),
            idle: gauge("idle", "1 while renewal is paused for want of calls"),
            user_cache_entries: gauge("user_cache_entries", "Users whose tokens are kept"),
            credentials_replaced: counter(
                "credentials_replaced_total",
                "Calls whose own credential was replaced by the workload's",
            ),
            grants: counters("grants_total", "What was done with grants", &["action"]),
            grants_live: gauge("grants_live", "Grants that have not ended"),
            policy_info: register(
                &registry,
                IntGaugeVec::new(
                    opts("policy_info", "1 for each layer in force"),
                    &["layer", "digest"],
                ),
            ),
            policy_files_broken: gauge(
                "policy_files_broken",
                "Policy files and folders that can't be used",
            ),
            policy_observed: counter(
                "policy_observed_total",
                "Calls that only an observed layer would refuse",
            ),
            stopped: gauge("stopped", "1 while the stop file refuses every call"),
            audit_dropped: counter("audit_dropped_total", "Audit lines that were lost"),
            logs_dropped: counter("logs_dropped_total", "Log lines that were lost"),
            registry,
        };
        metrics.start_series_at_zero();
        metrics
    }

    /// `increase()` misses the first event of a series that did not exist before it.
    fn start_series_at_zero(&self) {
        for code in Code::ALL {
            self.errors.with_label_values(&[code.name()]);
        }
        for result in ["ok", "error"] {
            self.source_fetches.with_label_values(&[result]);
        }
        for protocol in ["http1", "http2"] {
            self.upstream_connections.with_label_values(&[protocol]);
        }
        for action in ["issued", "extended", "revoked"] {
            self.grants.with_label_values(&[action]);
        }
        for identity in ["workload", "user"] {
            for result in ["ok", "rejected", "unavailable"] {
                self.exchanges.with_label_values(&[identity, result]);
            }
        }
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

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("metric names are valid");
    registry
        .register(Box::new(metric.clone()))
        .expect("metric names are unique");
    metric
}
