//! What a call's line says of its arguments and its results.

use std::future::ready;
use std::io::{Write, read_to_string};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::audit::{columns, events};
use crate::grants::ask;
use crate::policy::{RUN, envelope, post_json, run, run_as};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::client::{chunk, head, request};
use crate::support::token_endpoint::{JSON, json_reply};
use crate::support::{Launch, Proxy, World, jwt, noise, reply};

const STARTED: &[u8] = br#"{"json":{"executionId":"ex_1"}}"#;

fn audited(world: &World) -> Launch {
    world.upstream.on(RUN, |_| ready(reply(200, JSON, STARTED)));
    world.proxy().set("audit.output", "stdout")
}

async fn recorded(proxy: &mut Proxy, names: &[&str]) -> Value {
    columns(&events(&proxy.stop().await.stdout, "request"), names)
}

fn gzip(body: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_run_is_recorded_with_its_workflow_its_execution_and_nothing_else() {
    let world = World::start();
    let mut proxy = audited(&world).set("users.mode", "optional").ready().await;
    let handle = ask(&proxy, &jwt::for_subject("alice"), &[("label", "chat-7")])
        .await
        .handle();
    let trace = "4bf92f3577b34da6a3ce929d0e0e4736";
    let parent = format!("00-{trace}-00f067aa0ba902b7-01");
    let headers = [
        JSON[0],
        ("Swirls-Subject-Token", &handle),
        ("traceparent", &parent),
    ];
    let input = json!({ "workflowId": "wf_a", "input": { "projectId": "private" } });
    let answer = proxy
        .call("POST", RUN, &headers, envelope(input.clone()))
        .await;
    proxy
        .call(
            "POST",
            "/chat/web/p/c",
            &[JSON[0], ("traceparent", "00-private")],
            envelope(input),
        )
        .await;

    let trail = proxy.stop().await.stdout;
    assert_hides(&trail, &["private", &handle]);
    let (calls, grant) = (events(&trail, "request"), events(&trail, "grant").remove(0));
    let names = [
        "subject",
        "grant_id",
        "label",
        "trace_id",
        "arguments",
        "results",
    ];
    let expected = json!([
        ["alice", grant["grant_id"], "chat-7", trace, { "workflowId": "wf_a" }, { "executionId": "ex_1" }],
        ["workload", null, null, null, null, null],
    ]);
    assert_eq!(columns(&calls[1..], &names), expected);
    assert_eq!(
        answer.header("swirls-proxy-request-id"),
        calls[1]["request_id"].as_str()
    );
}

#[tokio::test]
async fn every_reply_has_its_lines_id_but_only_with_audit_on() {
    let world = World::start();
    world.upstream.on("/forged", |_| {
        ready(reply(200, &[("swirls-proxy-request-id", "forged")], ""))
    });
    let mut proxy = audited(&world)
        .set("policy.deny", "* /denied")
        .ready()
        .await;
    let replies = [
        proxy.get("/forged").await,
        proxy.get("/denied").await,
        proxy.get("/.swirls-proxy/whoami").await,
        proxy.raw("not HTTP\r\n\r\n").await,
    ];
    let ids = replies
        .each_ref()
        .map(|reply| [reply.header("swirls-proxy-request-id").unwrap()]);
    assert_eq!(recorded(&mut proxy, &["request_id"]).await, json!(ids));
    let silent = world.proxy().ready().await.get("/forged").await;
    assert_eq!(silent.header("swirls-proxy-request-id"), None);
}

#[tokio::test]
async fn a_refused_call_says_who_asked_for_what() {
    let world = World::start();
    let launch = audited(&world)
        .set("users.mode", "optional")
        .set("policy.limits", "1/1h * *");
    let mut proxy = launch.set("policy.deny", "* * $subject=eve").ready().await;
    let alice = jwt::for_subject("alice");
    for (user, workflow) in [
        (&alice, "wf_1"),
        (&alice, "wf_2"),
        (&jwt::for_subject("eve"), "wf_3"),
    ] {
        run_as(&proxy, user, json!({ "workflowId": workflow })).await;
    }
    let names = [
        "decision",
        "subject",
        "subject_verified",
        "rule",
        "arguments",
        "results",
    ];
    let expected = json!([
        ["allowed", "alice", null, null, { "workflowId": "wf_1" }, { "executionId": "ex_1" }],
        ["denied", "alice", null, "1/1h * *", { "workflowId": "wf_2" }, {}],
        ["denied", "eve", false, "* * $subject=eve", { "workflowId": "wf_3" }, {}],
    ]);
    assert_eq!(recorded(&mut proxy, &names).await, expected);
}

#[tokio::test]
async fn a_value_is_what_the_server_will_read_or_else_null() {
    let world = World::start();
    let mut proxy = audited(&world)
        .set("audit.arguments", "input.v")
        .ready()
        .await;
    let input = |value: &str| format!(r#"{{"json":{{"input":{{"v":{value}}}}}}}"#);
    let text = |length| json!("é".repeat(length));
    let cases = [
        (input(r#""\u0061\n""#), json!("a\n")),
        (input(r#""first","v":"last""#), json!("last")),
        (input("1e2"), json!(100.0)),
        (input("-0.5"), json!(-0.5)),
        (input("false"), json!(false)),
        (input(&text(200).to_string()), text(200)),
        (input(&text(201).to_string()), Value::Null),
        (input(r#"["a"]"#), Value::Null),
        (input("1e999"), Value::Null),
        (r#"{"json":{"input":[{"v":1}]}}"#.to_owned(), Value::Null),
        (input("not JSON"), Value::Null),
        (
            r#"{"json":{"input":{"v":"1"}},"meta":[[0,"input","v"]]}"#.to_owned(),
            Value::Null,
        ),
    ];
    let mut expected = Vec::new();
    for (body, value) in cases {
        post_json(&proxy, RUN, body).await.assert_status(200);
        expected.push(json!([{ "input.v": value }]));
    }
    let (plain, in_query) = (input("1").into_bytes(), format!("{RUN}?data=%7B%7D"));
    let requests: [(&str, &[_], &[u8], Value); 7] = [
        (RUN, JSON, br#"{"json":{"input":{}}}"#, json!({})),
        (RUN, &[], &plain, json!({ "input.v": 1 })),
        (
            RUN,
            &[JSON[0], ("Content-Encoding", "gzip")],
            &gzip(&plain),
            json!({ "input.v": null }),
        ),
        ("/api/x/../rpc/a/b", JSON, &plain, json!({ "input.v": 1 })),
        (&in_query, JSON, &plain, json!({ "input.v": null })),
        (
            RUN,
            &[("Content-Type", "multipart/form-data")],
            &plain,
            json!({ "input.v": null }),
        ),
        (
            RUN,
            &[JSON[0], ("x-orpc-batch", "buffered")],
            b"[]",
            json!({ "input.v": null }),
        ),
    ];
    for (target, headers, body, arguments) in requests {
        proxy
            .call("POST", target, headers, body)
            .await
            .assert_status(200);
        expected.push(json!([arguments]));
    }
    assert_eq!(recorded(&mut proxy, &["arguments"]).await, json!(expected));
}

#[tokio::test]
async fn a_body_that_a_condition_has_read_gives_the_same_receipt() {
    let world = World::start();
    let launch = audited(&world).set("audit.arguments", "workflowId, projectId, input.v");
    let mut proxy = launch
        .set("policy.deny", "* * workflowId=wf_x")
        .ready()
        .await;
    let long = "p".repeat(100_000);
    for workflow in [r#""wf_a""#, r#""wf_x""#, r#""wf_a","workflowId":"wf_b""#] {
        let input =
            format!(r#""workflowId":{workflow},"projectId":"{long}","input":{{"v":1,"v":2}}"#);
        post_json(&proxy, RUN, format!(r#"{{"json":{{{input}}}}}"#)).await;
    }
    let row = |status, workflow| json!([status, { "workflowId": workflow, "projectId": null, "input.v": 2 }]);
    let expected = json!([row(200, "wf_a"), row(403, "wf_x"), row(400, "wf_b")]);
    assert_eq!(
        recorded(&mut proxy, &["status", "arguments"]).await,
        expected
    );
}

#[tokio::test]
async fn no_credential_is_recorded() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    world.upstream.on(RUN, |call| {
        ready(json_reply(
            200,
            json!({ "json": { "executionId": call.token } }),
        ))
    });
    let short_jwt = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJ3b3JrbG9hZCJ9.c2lnbmF0dXJlLWJ5dGVzLWhlcmU";
    let credentials = [
        short_jwt.to_owned(),
        format!("spg_{}", "aB3".repeat(15)),
        world.auth.tokens.all().remove(0),
    ];
    for credential in &credentials {
        run(&proxy, &format!("see {credential}"))
            .await
            .assert_status(200);
    }
    let row = json!([{ "workflowId": null }, { "executionId": null }]);
    assert_eq!(
        recorded(&mut proxy, &["arguments", "results"]).await,
        json!([row, row, row])
    );
}

#[tokio::test]
async fn a_compressed_reply_is_read_in_a_bounded_copy_and_passed_on_as_it_is() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    let padded =
        |padding: String| gzip(envelope(json!({ "a": padding, "executionId": "ex_1" })).as_bytes());
    let letters = |length| {
        noise(length)
            .iter()
            .map(|byte| char::from(b'a' + byte % 26))
            .collect()
    };
    let mut expected = Vec::new();
    for (encoding, body, is_told) in [
        ("gzip", gzip(STARTED), true),
        ("gzip", padded(letters(200_000)), true),
        ("gzip", padded(letters(600_000)), false),
        ("gzip", padded("a".repeat(5 << 20)), false),
        ("gzip", STARTED.to_vec(), false),
        ("br", STARTED.to_vec(), false),
    ] {
        let sent = body.clone();
        world.upstream.on(RUN, move |_| {
            ready(reply(
                200,
                &[JSON[0], ("content-encoding", encoding)],
                sent.clone(),
            ))
        });
        assert!(run(&proxy, "wf_a").await.body == body);
        expected.push(json!([{ "executionId": is_told.then_some("ex_1") }]));
    }
    assert_eq!(recorded(&mut proxy, &["results"]).await, json!(expected));
}

#[tokio::test]
async fn chunks_are_read_as_they_pass_and_none_is_held_back() {
    let world = World::start();
    let mut proxy = audited(&world)
        .set("audit.results", "workflowId")
        .ready()
        .await;
    world.upstream.on_head(RUN, |_, request| {
        ready(reply(200, JSON, request.into_body()))
    });
    let mut app = proxy.connect().await;
    app.send(head(
        "POST",
        RUN,
        &[JSON[0], ("Transfer-Encoding", "chunked")],
    ))
    .await;
    app.head().await.assert_status(200);
    for piece in envelope(json!({ "workflowId": "wf_é" }))
        .as_bytes()
        .chunks(3)
    {
        app.send(chunk(piece)).await;
        assert_eq!(app.chunk().await.unwrap().unwrap(), piece);
    }
    app.send(chunk(b"")).await;
    assert_eq!(app.chunk().await.unwrap(), None);
    let both = json!([[{ "workflowId": "wf_é" }, { "workflowId": "wf_é" }]]);
    assert_eq!(recorded(&mut proxy, &["arguments", "results"]).await, both);
}

#[tokio::test]
async fn a_large_or_replayed_call_has_its_receipt_and_a_cut_reply_has_no_result() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    let large = envelope(json!({ "input": "x".repeat(3 << 20), "workflowId": "wf_large" }));
    post_json(&proxy, RUN, large).await.assert_status(200);
    world.auth.tokens.revoke_all();
    run(&proxy, "wf_replayed").await.assert_status(200);

    let (feed, mut app) = (world.upstream.stream(RUN, JSON), proxy.connect().await);
    app.send(request("POST", RUN, JSON, b"{}")).await;
    feed.send(Ok(STARTED[..STARTED.len() - 1].into()))
        .await
        .unwrap();
    app.head().await.assert_status(200);
    feed.send(Err(std::io::Error::other("cut"))).await.unwrap();
    app.until_closed().await;
    let expected = json!([
        [{ "workflowId": "wf_large" }, { "executionId": "ex_1" }],
        [{ "workflowId": "wf_replayed" }, { "executionId": "ex_1" }],
        [{}, { "executionId": null }],
    ]);
    assert_eq!(
        recorded(&mut proxy, &["arguments", "results"]).await,
        expected
    );
}

#[tokio::test]
async fn a_reply_that_is_a_list_has_no_result() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    world
        .upstream
        .on(RUN, |_| ready(reply(200, JSON, r#"{"json":[]}"#)));
    run(&proxy, "wf_a").await.assert_status(200);
    assert_eq!(recorded(&mut proxy, &["results"]).await, json!([[{}]]));
}

/// A stored block of spaces, and a last block that inflates to a call of `wf_triage`. As JSON,
/// both lie within the first key.
fn json_and_deflate() -> Vec<u8> {
    let last = b"\
        \xab\x56\xaa\x3c\xbc\xb2\x32\x59\xc9\xca\x50\x87\x53\x29\xab\x38\x3f\x4f\xc9\x8a\
        \xab\x9a\x4b\xa9\x3c\xbf\x28\x3b\x2d\x27\xbf\xdc\x33\x45\xc9\x8a\x57\xa9\x3c\x2d\
        \xbe\xa4\x28\x33\x31\x3d\x55\xa9\x96\x57\x47\xa9\x32\xf1\xf0\x4a\x25\x2b\xa3\x5a\
        \x2e\x80";
    let rest = br#"":0,"json":{"workflowId":"wf_refund"}}"#;
    [&b" {\"\x84\xdd"[..], &[b' '; 0x227b], last, rest].concat()
}

#[tokio::test]
async fn a_body_that_is_both_json_and_deflate_gets_no_false_receipt() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    let body = json_and_deflate();
    let as_json: Value = serde_json::from_str(&String::from_utf8_lossy(&body)).unwrap();
    let inflated = read_to_string(DeflateDecoder::new(&*body)).unwrap();
    let inflated: Value = serde_json::from_str(&inflated).unwrap();
    assert_eq!(as_json["json"]["workflowId"], "wf_refund");
    assert_eq!(inflated["json"]["workflowId"], "wf_triage");

    let headers = [JSON[0], ("Content-Encoding", "deflate")];
    let answer = proxy.call("POST", RUN, &headers, body).await;
    answer.assert_status(200);
    let expected = json!([[{ "workflowId": null, "projectId": null }, { "executionId": "ex_1" }]]);
    assert_eq!(
        recorded(&mut proxy, &["arguments", "results"]).await,
        expected
    );
}

#[tokio::test]
async fn only_gzip_is_offered_where_a_reply_is_to_be_read() {
    let world = World::start();
    let proxy = audited(&world).ready().await;
    for path in [RUN, "/chat"] {
        world.upstream.on(path, |call| {
            let offers = Vec::from_iter(call.headers.get_all("accept-encoding"));
            let offers = Vec::from_iter(offers.iter().map(|offer| offer.to_str().unwrap()));
            ready(reply(200, JSON, offers.concat()))
        });
    }
    for (path, offered, passed_on) in [
        (RUN, "br, GZIP;q=0.5, zstd", "gzip"),
        (RUN, "gzip", "gzip"),
        (RUN, "br, gzip; q=0.0", ""),
        (RUN, "*", ""),
        ("/chat", "br, zstd", "br, zstd"),
    ] {
        let headers = [JSON[0], ("Accept-Encoding", offered)];
        let answer = proxy.call("POST", path, &headers, "{}").await;
        assert_eq!(answer.text(), passed_on, "{offered}");
    }
}

#[tokio::test]
async fn a_number_is_recorded_as_it_was_written() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    let numbers = [
        "1234567890123456789",
        "123456789012345678901234",
        "1.10",
        "1e2",
    ];
    for number in numbers {
        let body = format!(r#"{{"json":{{"workflowId":{number},"executionId":{number}}}}}"#);
        let echo = body.clone();
        world
            .upstream
            .on(RUN, move |_| ready(reply(200, JSON, echo.clone())));
        post_json(&proxy, RUN, body).await.assert_status(200);
    }
    let trail = proxy.stop().await.stdout;
    for number in numbers {
        for field in ["workflowId", "executionId"] {
            assert_mentions(&trail, &[&format!(r#"{{"{field}":{number}}}"#)]);
        }
    }
}

#[tokio::test]
async fn the_recorded_fields_can_be_none_but_not_too_many() {
    let world = World::start();
    let mut proxy = audited(&world)
        .set("audit.arguments", "[]")
        .set("audit.results", "[]")
        .ready()
        .await;
    run(&proxy, "wf_a").await.assert_status(200);
    assert_eq!(
        recorded(&mut proxy, &["arguments", "results"]).await,
        json!([[{}, {}]])
    );
    let many: Vec<_> = (0..17).map(|n| format!("f{n}")).collect();
    for fields in [many.join(","), "input[0]".to_owned()] {
        assert_eq!(
            audited(&world)
                .set("audit.arguments", fields)
                .run()
                .await
                .code,
            Some(2)
        );
    }
}
