//! OpenTelemetry spans, decoded as a collector gets them.

use std::sync::Arc;

use axum::extract::Request;
use bytes::Bytes;
use http::HeaderMap;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, Span};
use parking_lot::Mutex;
use prost::Message;
use serde_json::json;

use crate::support::check::{assert_hides, assert_mentions};
use crate::support::launch::NOWHERE;
use crate::support::{Launch, Server, World, eventually, jwt, reply};

const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";

fn traceparent(span: &str, flags: &str) -> String {
    format!("00-{TRACE}-{span}-{flags}")
}

struct Collector {
    server: Server,
    exports: Arc<Mutex<Vec<(HeaderMap, Bytes)>>>,
}

impl Collector {
    fn start() -> Self {
        let exports = Arc::<Mutex<Vec<_>>>::default();
        let shared = exports.clone();
        let server = Server::start(None, move |request: Request| {
            let exports = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                if head.uri != "/v1/traces"
                    || head.headers["content-type"] != "application/x-protobuf"
                {
                    return reply(404, &[], "");
                }
                let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
                exports.lock().push((head.headers, body));
                reply(200, &[], "")
            }
        });
        Self { server, exports }
    }

    fn watching(&self, world: &World) -> Launch {
        let launch = world.proxy().set("users.mode", "optional");
        launch.env(ENDPOINT, self.server.url())
    }

    fn batches(&self) -> Vec<ResourceSpans> {
        let exports = self.exports.lock();
        let decode = |(_, body): &(_, Bytes)| ExportTraceServiceRequest::decode(&body[..]).unwrap();
        let requests = exports.iter().map(decode);
        requests
            .flat_map(|request| request.resource_spans)
            .collect()
    }

    fn spans(&self, name: &str) -> Vec<Span> {
        let scopes = self
            .batches()
            .into_iter()
            .flat_map(|batch| batch.scope_spans);
        let spans = scopes.flat_map(|scope| scope.spans);
        spans.filter(|span| span.name == name).collect()
    }

    fn resource(&self, key: &str) -> Option<String> {
        attribute(&self.batches().pop()?.resource?.attributes, key)
    }
}

fn attribute(attributes: &[KeyValue], key: &str) -> Option<String> {
    let found = attributes.iter().find(|attribute| attribute.key == key)?;
    match found.value.clone()?.value? {
        Value::StringValue(text) => Some(text),
        Value::IntValue(number) => Some(number.to_string()),
        _ => None,
    }
}

fn hex(id: &[u8]) -> String {
    id.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn failed(span: &Span) -> bool {
    (span.status.as_ref()).is_some_and(|status| status.code() == StatusCode::Error)
}

#[tokio::test]
async fn a_call_and_its_exchange_join_the_apps_trace() {
    let (world, collector) = (World::start(), Collector::start());
    let mut proxy = collector.watching(&world).ready().await;
    let headers = [
        ("traceparent", &*traceparent(PARENT, "01")),
        ("tracestate", "vendor=1"),
        ("Swirls-Subject-Token", &jwt::for_subject("alice")),
    ];
    let reply = proxy.call("POST", "/run?a=1", &headers, "{}").await;
    assert_eq!(reply.subject(), "alice");
    proxy.stop().await;

    let [call] = &collector.spans("POST")[..] else {
        panic!("not one span: {:?}", collector.batches());
    };
    assert_eq!(
        [hex(&call.trace_id), hex(&call.parent_span_id)],
        [TRACE, PARENT]
    );
    assert_eq!(attribute(&call.attributes, "url.path").unwrap(), "/run");
    let status = attribute(&call.attributes, "http.response.status_code");
    assert_eq!(status.unwrap(), "200");
    assert!(!failed(call));
    let server = |span: &Span| {
        let [host, port] =
            ["server.address", "server.port"].map(|key| attribute(&span.attributes, key));
        format!("{}:{}", host.unwrap(), port.unwrap())
    };
    assert_eq!(server(call), world.upstream.server.address.to_string());
    assert_eq!(attribute(&call.attributes, "error.type"), None);

    let forwarded = world.upstream.last_call();
    let parents = forwarded.headers.get_all("traceparent");
    let ours = traceparent(&hex(&call.span_id), "01");
    assert_eq!(parents.iter().collect::<Vec<_>>(), [&ours]);
    assert_eq!(forwarded.header("tracestate"), Some("vendor=1"));

    let [workloads, users] = &collector.spans("exchange")[..] else {
        panic!("not two exchanges: {:?}", collector.batches());
    };
    assert_eq!(server(users), world.auth.server.address.to_string());
    assert!(workloads.parent_span_id.is_empty());
    assert_eq!(users.trace_id, call.trace_id);
    assert_eq!(users.parent_span_id, call.span_id);
    assert_eq!(collector.resource("service.name").unwrap(), "swirls-proxy");
}

#[tokio::test]
async fn an_unsampled_call_has_no_span_and_a_broken_parent_starts_a_trace() {
    let (world, collector) = (World::start(), Collector::start());
    let mut proxy = collector.watching(&world).ready().await;
    let unsampled = [("traceparent", &*traceparent(PARENT, "00"))];
    proxy.call("GET", "/", &unsampled, "").await;
    let forwarded = world.upstream.last_call();
    let forwarded = forwarded.header("traceparent").unwrap();
    assert!(forwarded.contains(TRACE) && forwarded.ends_with("-00"));

    let broken = [("traceparent", "00-zz-1")];
    proxy.call("PUT", "/", &broken, "").await.assert_status(200);
    proxy.stop().await;
    assert!(collector.spans("GET").is_empty());
    assert!(collector.spans("PUT")[0].parent_span_id.is_empty());
}

#[tokio::test]
async fn failures_are_marked_and_no_span_holds_a_credential_or_a_query() {
    let (world, collector) = (World::start(), Collector::start());
    let launch = collector.watching(&world).set("policy.deny", "PUT /no");
    let mut proxy = launch.ready().await;
    let (alice, forged) = (jwt::for_subject("alice"), jwt::forge(json!({})));
    for (method, target, jwt) in [
        ("GET", "/", &alice),
        ("PUT", "/no", &alice),
        ("POST", "/", &forged),
    ] {
        let headers = [("Authorization", &*format!("Bearer {jwt}"))];
        let target = format!("{target}?apiKey=in-the-query");
        proxy.call(method, &target, &headers, "in-the-body").await;
    }
    proxy.stop().await;

    for (name, code) in [("PUT", "POLICY_DENIED"), ("POST", "USER_TOKEN_REJECTED")] {
        let span = &collector.spans(name)[0];
        assert!(failed(span));
        assert_eq!(attribute(&span.attributes, "error.type").unwrap(), code);
    }
    let exchanges: Vec<_> = collector.spans("exchange").iter().map(failed).collect();
    assert_eq!(exchanges, [false, false, true]);
    let refused = &collector.spans("exchange")[2];
    assert_eq!(
        attribute(&refused.attributes, "error.type").unwrap(),
        "EXCHANGE_REJECTED"
    );
    let exported = format!("{:?}", collector.batches());
    assert_hides(
        &exported,
        &[&alice, &forged, &world.jwt, "in-the-query", "in-the-body"],
    );
    assert_hides(&exported, &world.auth.tokens.all());
}

#[tokio::test]
async fn a_credential_in_a_path_is_masked_in_every_record_however_it_is_escaped() {
    let (world, collector) = (World::start(), Collector::start());
    let launch = (collector.watching(&world).set("policy.deny", "PUT *"))
        .set("audit.output", "stdout")
        .set("log.level", "trace");
    let mut proxy = launch.ready().await;
    let tail = "3fK9xQ2mZ7pL0vB8nW4tR6yH1cD5gJ8kM2sV7bN4xZ9";
    let (signed, _) = world.jwt.rsplit_once('.').unwrap();
    let spellings = [
        format!("spg%5F{tail}"),
        format!("%73pg%255f{tail}"),
        format!("spg_%41{tail}"),
        format!("ak%5F{tail}"),
        format!("{signed}.{tail}").replace('.', "%2E"),
        format!("{signed}.%41{tail}"),
    ];
    for spelt in &spellings {
        for (method, folder) in [("GET", "/files"), ("PUT", "/files"), ("POST", "/api/rpc")] {
            let path = format!("{folder}/{spelt}/x");
            let reply = proxy.call(method, &path, &[], "").await;
            if method == "PUT" {
                assert_hides(&reply.text(), &[tail]);
            }
        }
    }
    let output = proxy.stop().await;
    let spans = format!("{:?}", collector.batches());
    for record in [&output.stdout, &output.stderr, &spans] {
        assert_hides(record, &[tail]);
        assert!(record.matches("/files/[redacted]/x").count() >= 2 * spellings.len());
    }
}

#[tokio::test]
async fn the_usual_variables_apply_and_spans_go_out_while_it_runs() {
    let (world, collector) = (World::start(), Collector::start());
    let url = format!("{}/v1/traces", collector.server.url());
    let launch = (world.proxy().env("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", url))
        .env("OTEL_EXPORTER_OTLP_HEADERS", "x-team-key=collector-secret")
        .env("OTEL_SERVICE_NAME", "agent-sidecar")
        .env("OTEL_RESOURCE_ATTRIBUTES", "k8s.pod.name=agent-0")
        .env("OTEL_BSP_SCHEDULE_DELAY", 50);
    let mut proxy = launch.set("log.level", "trace").ready().await;
    proxy.get("/").await.assert_status(200);
    eventually("a span", async || !collector.spans("GET").is_empty()).await;
    assert_eq!(collector.resource("service.name").unwrap(), "agent-sidecar");
    assert_eq!(collector.resource("k8s.pod.name").unwrap(), "agent-0");
    assert_eq!(
        collector.exports.lock()[0].0["x-team-key"],
        "collector-secret"
    );
    assert_hides(&proxy.stop().await.stderr, &["collector-secret"]);
}

#[tokio::test]
async fn with_traces_off_the_apps_traceparent_passes_through() {
    let (world, collector) = (World::start(), Collector::start());
    for (name, value) in [
        (ENDPOINT, ""),
        ("OTEL_SDK_DISABLED", "true"),
        ("OTEL_TRACES_EXPORTER", "none"),
        ("OTEL_TRACES_EXPORTER", "zipkin"),
        (ENDPOINT, "not a URL"),
        (ENDPOINT, "unix:///run/otel.sock"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
    ] {
        let mut proxy = collector.watching(&world).env(name, value).ready().await;
        let own = traceparent(PARENT, "01");
        proxy.call("GET", "/", &[("traceparent", &own)], "").await;
        assert_eq!(world.upstream.last_call().headers["traceparent"], own);
        proxy.get("/").await;
        assert_eq!(world.upstream.last_call().header("traceparent"), None);
        proxy.stop().await;
    }
    assert_eq!(collector.server.connections_accepted(), 0);
}

#[tokio::test]
async fn a_collector_that_is_down_or_mute_holds_no_call_and_no_exit() {
    let world = World::start();
    let mute = Server::start(None, |_| std::future::pending());
    let eager = world.proxy().env("OTEL_BSP_SCHEDULE_DELAY", 10);

    let mut proxy = eager.clone().env(ENDPOINT, mute.url()).ready().await;
    eventually("an export", async || mute.connections_accepted() > 0).await;
    assert_eq!(proxy.get("/").await.subject(), "workload");
    assert_eq!(proxy.stop().await.code, Some(0));

    let mut proxy = eager.env(ENDPOINT, NOWHERE).ready().await;
    assert_eq!(proxy.get("/").await.subject(), "workload");
    let output = proxy.stop().await;
    assert_eq!(output.code, Some(0));
    assert_mentions(&output.stderr, &[ENDPOINT]);
}

#[tokio::test]
async fn what_a_caller_chooses_is_named_by_the_conventions_and_kept_short() {
    let (world, collector) = (World::start(), Collector::start());
    world
        .upstream
        .on("/gone", |_| async { reply(410, &[], "") });
    let mut proxy = collector.watching(&world).ready().await;
    proxy
        .call("PROPFIND", "/gone", &[], "")
        .await
        .assert_status(410);
    let state = Vec::from_iter((0..30).map(|key| format!("k{key}={}", "v".repeat(250)))).join(",");
    let headers = [
        ("traceparent", &*traceparent(PARENT, "01")),
        ("tracestate", &state),
    ];
    let path = format!("/{}/{}", world.jwt, "p".repeat(20_000));
    proxy
        .call(&"M".repeat(1000), &path, &headers, "")
        .await
        .assert_status(200);
    assert_eq!(
        world.upstream.last_call().header("tracestate"),
        Some(&*state)
    );
    proxy.stop().await;

    let [unusual, long] = &collector.spans("HTTP")[..] else {
        panic!("not two spans: {:?}", collector.batches());
    };
    for (key, value) in [
        ("http.request.method", "_OTHER"),
        ("http.request.method_original", "PROPFIND"),
        ("error.type", "410"),
    ] {
        assert_eq!(attribute(&unusual.attributes, key).unwrap(), value);
    }
    assert!(
        attribute(&long.attributes, "url.path")
            .unwrap()
            .starts_with("/[redacted]/ppp")
    );
    assert!(hex(&long.trace_id) == TRACE && long.encoded_len() < 1024);
}

#[tokio::test]
async fn an_export_is_repeated_only_where_otlp_says_so_and_no_sooner_than_asked() {
    let world = World::start();
    for (status, is_repeated) in [(400, false), (500, false), (429, true), (503, true)] {
        let tries = Arc::<Mutex<Vec<_>>>::default();
        let seen = tries.clone();
        let collector = Server::start(None, move |request: Request| {
            let seen = seen.clone();
            async move {
                let body = axum::body::to_bytes(request.into_body(), usize::MAX)
                    .await
                    .unwrap();
                let mut seen = seen.lock();
                seen.push((std::time::Instant::now(), body));
                reply(
                    if seen.len() == 1 { status } else { 200 },
                    &[("retry-after", "1")],
                    "",
                )
            }
        });
        let launch = world.proxy().env(ENDPOINT, collector.url());
        let proxy = launch.env("OTEL_BSP_SCHEDULE_DELAY", 10).ready().await;
        eventually("an export", async || !tries.lock().is_empty()).await;
        proxy.get("/").await;
        eventually("another", async || tries.lock().len() > 1).await;
        let tries = tries.lock();
        assert_eq!(tries[0].1 == tries[1].1, is_repeated, "{status}");
        assert!(!is_repeated || (tries[1].0 - tries[0].0).as_secs() >= 1);
    }
}

#[tokio::test]
async fn a_variable_that_is_odd_stops_neither_the_start_nor_the_spans() {
    let world = World::start();
    for (name, value) in [
        (ENDPOINT, "ADDRESS"),
        (ENDPOINT, " \"http://ADDRESS/\" "),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "ADDRESS/v1/traces"),
        ("OTEL_TRACES_EXPORTER", "console, OTLP"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "10s"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "a b=%zz,=,c"),
        ("OTEL_TRACES_SAMPLER", "xray"),
    ] {
        let collector = Collector::start();
        let value = value.replace("ADDRESS", &collector.server.address.to_string());
        let mut proxy = collector.watching(&world).env(name, &value).ready().await;
        proxy.get("/").await.assert_status(200);
        proxy.stop().await;
        assert_eq!(collector.spans("GET").len(), 1, "{name}={value}");
    }
}
