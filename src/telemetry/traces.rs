//! OpenTelemetry spans for calls and exchanges. None holds a credential or a query.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tokio::runtime::Handle;
use url::Url;

use crate::base::problem::Code;
use crate::base::{host, secret};
use crate::config::TraceExport;

const NAME: &str = env!("CARGO_PKG_NAME");
const FLUSH_LIMIT: Duration = Duration::from_secs(2);
/// For each text that a caller chooses, since thousands of spans may wait in the queue.
const MAX_PATH_BYTES: usize = 512;
const MAX_METHOD_BYTES: usize = 32;
/// The size that W3C's Trace Context asks everyone to carry.
const MAX_TRACESTATE_BYTES: usize = 512;

#[derive(Clone)]
pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    upstream: Arc<[KeyValue]>,
    known_methods: Arc<[String]>,
}

impl Tracer {
    /// `None`, with a warning, if the exporter can't work with the `OTEL_*` variables.
    pub fn start(export: TraceExport, upstream: &Url, client: reqwest::Client) -> Option<Self> {
        let collector = Collector {
            client,
            timeout: export.timeout,
            runtime: Handle::current(),
            failing: AtomicBool::new(false),
        };
        let exporter = SpanExporter::builder()
            .with_http()
            .with_http_client(collector)
            .with_endpoint(export.endpoint)
            .with_timeout(export.timeout)
            .build();
        // Its error is not repeated, since it quotes the variables.
        let Ok(exporter) = exporter else {
            tracing::warn!(
                "Traces are off, since the exporter refuses its OTEL_* variables. Set \
                 OTEL_EXPORTER_OTLP_ENDPOINT to a URL such as http://collector:4318."
            );
            return None;
        };
        let mut resource = Resource::builder();
        let detected_name = Resource::builder().build().get(&"service.name".into());
        if detected_name.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
            resource = resource.with_service_name(NAME);
        }
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter)
            .with_resource(resource.build())
            .build();
        Some(Self {
            tracer: provider.tracer(NAME),
            provider,
            upstream: server_attributes(upstream).into(),
            known_methods: export.known_methods.into(),
        })
    }

    /// Joins the app's trace, if the call has a `traceparent`.
    pub fn start_call(&self, request: &http::request::Parts) -> Span {
        let method = request.method.as_str();
        let path = recorded(request.uri.path(), MAX_PATH_BYTES);
        let mut attributes = self.upstream.to_vec();
        attributes.push(KeyValue::new("url.path", path));
        let (name, label) = if self.known_methods.iter().any(|known| known == method) {
            (method, method)
        } else {
            let original = recorded(method, MAX_METHOD_BYTES);
            attributes.push(KeyValue::new("http.request.method_original", original));
            ("HTTP", "_OTHER")
        };
        attributes.push(KeyValue::new("http.request.method", label.to_owned()));
        let span = client_span(name, attributes);
        Span(span.start_with_context(&self.tracer, &parent_of(&request.headers)))
    }

    pub fn start_exchange(&self, identity: &'static str, parent: Option<SpanContext>) -> Span {
        let context = parent.map(|parent| Context::new().with_remote_span_context(parent));
        let span = client_span("exchange", vec![KeyValue::new("swirls.identity", identity)]);
        Span(span.start_with_context(&self.tracer, &context.unwrap_or_default()))
    }

    /// Sends the spans that are still queued. The export itself needs the runtime to go on.
    pub async fn shut_down(self) {
        let flush = move || self.provider.shutdown_with_timeout(FLUSH_LIMIT);
        _ = tokio::task::spawn_blocking(flush).await;
    }
}

fn client_span(name: &str, attributes: Vec<KeyValue>) -> SpanBuilder {
    let span = SpanBuilder::from_name(name.to_owned());
    span.with_kind(SpanKind::Client).with_attributes(attributes)
}

fn server_attributes(url: &Url) -> [KeyValue; 3] {
    let port = url.port_or_known_default().unwrap_or_default();
    [
        KeyValue::new("server.address", Arc::<str>::from(host::of_url(url))),
        KeyValue::new("server.port", i64::from(port)),
        KeyValue::new("url.scheme", Arc::<str>::from(url.scheme())),
    ]
}

fn recorded(text: &str, limit: usize) -> String {
    let masked = secret::mask(text);
    masked[..masked.floor_char_boundary(limit)].to_owned()
}

fn parent_of(headers: &HeaderMap) -> Context {
    let fields = ["traceparent", "tracestate"]
        .into_iter()
        .filter_map(|name| {
            let value = headers.get(name)?.to_str().ok()?;
            (value.len() <= MAX_TRACESTATE_BYTES).then(|| (name.to_owned(), value.to_owned()))
        });
    TraceContextPropagator::new().extract(&fields.collect::<HashMap<_, _>>())
}

/// The app's own trace, for when the proxy makes no span.
pub fn trace_id(headers: &HeaderMap) -> Option<String> {
    let parent = headers.get("traceparent").map(|_| parent_of(headers))?;
    (parent.has_active_span()).then(|| parent.span().span_context().trace_id().to_string())
}

/// Ends when dropped.
pub struct Span(opentelemetry_sdk::trace::Span);

impl Span {
    pub fn context(&self) -> &SpanContext {
        self.0.span_context()
    }

    /// Makes the upstream's spans children of this one.
    pub fn traceparent(&self) -> Option<HeaderValue> {
        let context = self.context();
        let (trace, span) = (context.trace_id(), context.span_id());
        format!("00-{trace}-{span}-{:02x}", context.trace_flags())
            .try_into()
            .ok()
    }

    pub fn sent_to(&mut self, endpoint: &Url) {
        self.0.set_attributes(server_attributes(endpoint));
    }

    pub fn end_call(&mut self, status: StatusCode, error: Option<Code>) {
        let number = i64::from(status.as_u16());
        let error = (error.map(Code::name)).or((number >= 400).then(|| status.as_str()));
        self.end(KeyValue::new("http.response.status_code", number), error);
    }

    pub fn end_exchange(&mut self, result: &'static str, error: Option<Code>) {
        self.end(
            KeyValue::new("swirls.result", result),
            error.map(Code::name),
        );
    }

    fn end(&mut self, outcome: KeyValue, error: Option<&str>) {
        self.0.set_attribute(outcome);
        if let Some(kind) = error {
            self.0
                .set_attribute(KeyValue::new("error.type", kind.to_owned()));
            self.0.set_status(Status::error(kind.to_owned()));
        }
    }
}

/// Lets the exporter's thread use our client, with its roots and egress proxy.
#[derive(Debug)]
struct Collector {
    client: reqwest::Client,
    timeout: Duration,
    runtime: Handle,
    failing: AtomicBool,
}

#[async_trait]
impl HttpClient for Collector {
    async fn send_bytes(
        &self,
        request: http::Request<Bytes>,
    ) -> Result<http::Response<Bytes>, HttpError> {
        let request = reqwest::RequestBuilder::from_parts(self.client.clone(), request.try_into()?);
        let request = request.timeout(self.timeout);
        let sent = self.runtime.spawn(async { request.send().await }).await?;
        // The URL's query may hold a key.
        let sent = sent.map_err(reqwest::Error::without_url);
        let complaint = match &sent {
            Ok(reply) if reply.status().is_success() => None,
            Ok(reply) => Some(format!("it answered {}", reply.status())),
            Err(error) => std::iter::successors(Some(error as &dyn Error), |&error| error.source())
                .last()
                .map(ToString::to_string),
        };
        let was_failing = self.failing.swap(complaint.is_some(), Ordering::Relaxed);
        if let Some(cause) = complaint.filter(|_| !was_failing) {
            tracing::warn!(
                cause,
                "the collector takes no traces; check OTEL_EXPORTER_OTLP_ENDPOINT"
            );
        }
        // The exporter decides from the head whether and when to try again.
        Ok(http::Response::from(sent?).map(|_| Bytes::new()))
    }
}
