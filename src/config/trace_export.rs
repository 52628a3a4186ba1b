//! Where spans go, as the standard `OTEL_*` variables say.

use std::num::NonZeroU32;
use std::time::Duration;

use url::Url;

use super::inputs::Inputs;
use crate::base::host;
use crate::base::text::{quote, unquote};

/// As OpenTelemetry's conventions list them.
const KNOWN_METHODS: &str = "GET,HEAD,POST,PUT,DELETE,CONNECT,OPTIONS,TRACE,PATCH,QUERY";

/// The exporter reads the other variables itself.
pub struct TraceExport {
    pub endpoint: Url,
    /// For one try.
    pub timeout: Duration,
    pub known_methods: Vec<String>,
}

impl TraceExport {
    /// These variables are often set for a whole pod, so none of them may stop the start.
    pub fn read(inputs: &Inputs, warnings: &mut Vec<String>) -> Option<Self> {
        let lower = |name| Some(unquote(inputs.variable(&[name])?).to_lowercase());
        let otlp = |name: &str| {
            let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{name}"));
            (names.into_iter()).find_map(|name| Some((unquote(inputs.variable(&[&name])?), name)))
        };
        let exporters = lower("OTEL_TRACES_EXPORTER").unwrap_or("otlp".into());
        if lower("OTEL_SDK_DISABLED").as_deref() == Some("true") || exporters == "none" {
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
        if otlp("PROTOCOL").is_some_and(|(protocol, _)| protocol.eq_ignore_ascii_case("grpc")) {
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
