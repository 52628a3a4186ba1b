//! The standard variables that are not settings of ours, but that the proxy obeys.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use url::Url;

use super::inputs::Inputs;
use crate::base::host;
use crate::base::secret::Secret;
use crate::base::text::{quote, unquote};

/// As OpenTelemetry's conventions list them.
const KNOWN_METHODS: &str = "GET,HEAD,POST,PUT,DELETE,CONNECT,OPTIONS,TRACE,PATCH,QUERY";

pub struct Environment {
    pub ssl_cert_file: Option<PathBuf>,
    pub ssl_cert_dirs: Option<String>,
    pub https_proxy: Option<Secret>,
    pub no_proxy: String,
    pub export_traces: Option<TraceExport>,
}

impl Environment {
    pub(super) fn read(inputs: &Inputs, warnings: &mut Vec<String>) -> Self {
        Self {
            ssl_cert_file: inputs.variable(&["SSL_CERT_FILE"]).map(PathBuf::from),
            ssl_cert_dirs: inputs.variable(&["SSL_CERT_DIR"]).map(str::to_owned),
            https_proxy: inputs
                .variable(&["HTTPS_PROXY", "https_proxy"])
                .map(Secret::new),
            no_proxy: inputs
                .variable(&["NO_PROXY", "no_proxy"])
                .unwrap_or_default()
                .to_owned(),
            export_traces: TraceExport::read(inputs, warnings),
        }
    }
}

/// Where spans go. The exporter reads the other `OTEL_*` variables itself.
pub struct TraceExport {
    pub endpoint: Url,
    /// For one try.
    pub timeout: Duration,
    pub known_methods: Vec<String>,
}

impl TraceExport {
    /// These variables are often set for a whole pod, so none of them may stop the start.
    fn read(inputs: &Inputs, warnings: &mut Vec<String>) -> Option<Self> {
        let lower = |value: &str| unquote(value).to_lowercase();
        let otlp = |name: &str| {
            let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{name}"));
            (names.into_iter()).find_map(|name| Some((unquote(inputs.variable(&[&name])?), name)))
        };
        let exporters = inputs
            .variable(&["OTEL_TRACES_EXPORTER"])
            .map_or("otlp".into(), lower);
        if inputs
            .variable(&["OTEL_SDK_DISABLED"])
            .map(lower)
            .as_deref()
            == Some("true")
            || exporters == "none"
        {
            return None;
        }
        let mut turn_off = |why: &str| {
            warnings.push(format!("Traces are off, since {why}."));
            None
        };
        if !exporters
            .split(',')
            .any(|name| name.trim().starts_with("otlp"))
        {
            let named = quote(&exporters);
            return turn_off(&format!(
                "the proxy has no exporter {named}. Set OTEL_TRACES_EXPORTER=otlp"
            ));
        }
        let (address, variable) = otlp("ENDPOINT")?;
        if otlp("PROTOCOL").is_some_and(|(protocol, _)| lower(protocol) == "grpc") {
            return turn_off(
                "the proxy does not export over gRPC. Set \
                 OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf and the collector's HTTP port",
            );
        }
        // Headers are there to carry a key, which a guess must not send in the clear.
        let scheme = match address.split('/').next().unwrap_or_default() {
            authority if host::is_loopback(host::of_authority(authority)) => "http",
            authority if authority.ends_with(":443") || otlp("HEADERS").is_some() => "https",
            _ => "http",
        };
        let Some(mut endpoint) = Url::parse(&host::with_scheme(scheme, address))
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
        else {
            return turn_off(&format!(
                "{variable} is no HTTP address. Write it like http://collector:4318"
            ));
        };
        if !address.contains("://") {
            warnings.push(format!(
                "{variable} has no scheme, so {scheme} is assumed. Add one."
            ));
        }
        if !variable.contains("TRACES") {
            endpoint.set_path(&format!(
                "{}/v1/traces",
                endpoint.path().trim_end_matches('/')
            ));
        }
        let timeout = otlp("TIMEOUT").and_then(|(value, _)| value.parse::<NonZeroU32>().ok());
        let methods = inputs.variable(&["OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS"]);
        let methods = methods.unwrap_or(KNOWN_METHODS).split(',');
        Some(Self {
            endpoint,
            timeout: Duration::from_millis(timeout.map_or(10_000, NonZeroU32::get).into()),
            known_methods: methods.map(|method| method.trim().to_owned()).collect(),
        })
    }
}
