//! Bodies that a condition needs: how they are read, sent on, bounded and refused.

use std::future::ready;

use futures_util::future::select_all;
use serde_json::json;

use super::{NEVER_X, ONLY_A, RUN, envelope, post_json, run};
use crate::support::check::assert_mentions;
use crate::support::client::{chunk, head};
use crate::support::token_endpoint::JSON;
use crate::support::{Connection, Proxy, World, noise, reply};

const MIB: usize = 1024 * 1024;
const CHUNKED: &[(&str, &str)] = &[JSON[0], ("Transfer-Encoding", "chunked")];

/// Oddly spelt, of exactly `length` bytes, and with the workflow at its very end.
fn padded(workflow: &str, length: usize) -> String {
    let start = "\r\n{ \"json\" :{\"n\":1.0E+2,\"\\u00e9\":\"é\\/";
    let end = format!("\",\t\"workflowId\":\"{workflow}\"}} }} ");
    format!(
        "{start}{}{end}",
        "x".repeat(length - start.len() - end.len())
    )
}

async fn allowing_only_a(world: &World) -> Proxy {
    world.proxy().set("policy.allow", ONLY_A).ready().await
}

async fn start_post(proxy: &Proxy, length: usize, more: &[(&str, &str)]) -> Connection {
    let (mut app, length) = (proxy.connect().await, length.to_string());
    app.send(head(
        "POST",
        RUN,
        &[JSON, &[("Content-Length", &length)], more].concat(),
    ))
    .await;
    app
}

#[tokio::test]
async fn a_judged_body_is_sent_on_byte_for_byte_up_to_its_limit() {
    let world = World::start();
    let proxy = allowing_only_a(&world).await;
    let mut app = proxy.connect().await;
    for length in [100, 5000, 70_000, MIB] {
        let body = padded("wf_a", length);
        if length == MIB {
            // So that it is replayed too.
            world.auth.tokens.revoke_all();
        }
        app.call("POST", RUN, JSON, &body).await.assert_status(200);
        assert!(world.upstream.last_call().body == body, "{length}");
        let denied = post_json(&proxy, RUN, padded("wf_x", length)).await;
        denied.assert_error(403, "POLICY_DENIED");
    }
    let calls = world.upstream.call_count();
    let refused = post_json(&proxy, RUN, padded("wf_a", MIB + 1)).await;
    assert_mentions(&refused.assert_error(400, "REQUEST_REFUSED"), &["1024 KiB"]);
    assert_eq!(world.upstream.call_count(), calls);
}

#[tokio::test]
async fn a_chunked_body_is_judged_whole_however_it_is_cut() {
    let world = World::start();
    let proxy = allowing_only_a(&world).await;
    for (workflow, length, piece, status) in [
        ("wf_a", 100, 1, 200),
        ("wf_x", 100, 1, 403),
        ("wf_a", MIB, 9973, 200),
        ("wf_a", MIB + 1, 9973, 400),
    ] {
        let (body, mut app) = (padded(workflow, length), proxy.connect().await);
        app.send(head("POST", RUN, CHUNKED)).await;
        for piece in body.as_bytes().chunks(piece).chain([&[][..]]) {
            app.send(chunk(piece)).await;
        }
        assert_eq!(app.reply().await.status, status, "{workflow} in {length}");
        assert!(status != 200 || world.upstream.last_call().body == body);
    }
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn an_app_that_expects_100_continue_gets_one_only_if_the_body_matters() {
    let world = World::start();
    let proxy = allowing_only_a(&world).await;
    let expect = [("Expect", "100-continue")];
    for (workflow, status) in [("wf_a", 200), ("wf_x", 403)] {
        let mut app = start_post(&proxy, 3000, &expect).await;
        app.head().await.assert_status(100);
        app.send(padded(workflow, 3000)).await;
        assert_eq!(app.reply().await.status, status);
    }
    assert_eq!(world.upstream.last_call().body, padded("wf_a", 3000));
    let mut too_large = start_post(&proxy, MIB + 1, &expect).await;
    too_large.reply().await.assert_error(400, "REQUEST_REFUSED");
    let other = head("POST", "/other", &[expect[0], ("Content-Length", "5")]);
    proxy.raw(other).await.assert_error(403, "POLICY_DENIED");
}

#[tokio::test]
async fn a_body_that_a_server_might_read_in_another_way_is_refused() {
    let world = World::start();
    let proxies = [
        allowing_only_a(&world).await,
        world.proxy().set("policy.deny", NEVER_X).ready().await,
        world
            .proxy()
            .set("policy.limits", format!("9/1h {NEVER_X}"))
            .ready()
            .await,
    ];
    let good = r#"{"json":{"workflowId":"wf_a"}}"#;
    let beside = |extra: &str| format!(r#"{{"json":{{"workflowId":"wf_a"}},{extra}}}"#);
    let nested = |depth| {
        beside(&format!(
            r#""z":{}{}"#,
            "[".repeat(depth),
            "]".repeat(depth)
        ))
    };
    let bodies = [
        (
            r#"{"json":{"workflowId":"wf_a","workflow\u0049d":"wf_x"}}"#.to_owned(),
            "second key",
        ),
        (beside(r#""json":{"workflowId":"wf_x"}"#), "second key"),
        (
            r#"{"json":{"__proto__":{"workflowId":"wf_x"}}}"#.to_owned(),
            "second key",
        ),
        (beside(r#""meta":[[4,"workflowId"]]"#), "`meta`"),
        (beside(r#""maps":[["workflowId"]]"#), "`maps`"),
        (format!("\u{feff}{good}"), "byte order mark"),
        (format!("{good}{good}"), "not valid JSON"),
        (nested(256), "256"),
    ];
    let in_query = format!("{RUN}?x=1&d%61ta=%7B%7D");
    let typed = |value| [("Content-Type", value)];
    let heads: [(&str, &str, &[_], &str, &str); 9] = [
        ("GET", &in_query, &[], "", "query"),
        ("POST", &in_query, JSON, good, "query"),
        ("GET", RUN, JSON, good, "GET"),
        ("POST", RUN, &[], good, "Content-Type"),
        ("POST", RUN, &[JSON[0], JSON[0]], good, "Content-Type"),
        (
            "POST",
            RUN,
            &typed("multipart/form-data; boundary=x"),
            good,
            "Content-Type",
        ),
        (
            "POST",
            RUN,
            &typed("application/json; charset=utf-16"),
            good,
            "UTF-8",
        ),
        (
            "POST",
            RUN,
            &[JSON[0], ("Content-Encoding", "gzip")],
            good,
            "Content-Encoding",
        ),
        (
            "POST",
            RUN,
            &[JSON[0], ("Content-Disposition", "inline")],
            good,
            "Content-Disposition",
        ),
    ];
    let bodies = bodies
        .iter()
        .map(|(body, cause)| ("POST", RUN, JSON, &**body, *cause));
    for (method, target, headers, body, cause) in bodies.chain(heads) {
        for proxy in &proxies {
            let reply = proxy.call(method, target, headers, body).await;
            assert_mentions(&reply.assert_error(400, "REQUEST_REFUSED"), &[cause]);
        }
    }
    assert_eq!(world.upstream.call_count(), 0);

    for proxy in &proxies {
        for body in [
            beside(r#""meta":[[1,"input","when"]]"#),
            beside(r#""z":1,"z":2"#),
            nested(255),
        ] {
            let headers = typed("application/json; charset=UTF-8");
            proxy
                .call("POST", RUN, &headers, body)
                .await
                .assert_status(200);
        }
    }
}

#[tokio::test]
async fn a_body_that_no_condition_needs_still_streams() {
    let world = World::start();
    let allow = "POST /echo kind=a, POST /echo, POST /upload";
    let proxy = world
        .proxy()
        .set("policy.allow", allow)
        .set("policy.deny", NEVER_X)
        .ready()
        .await;
    proxy
        .post("/upload", noise(3 * MIB))
        .await
        .assert_status(200);
    world.upstream.on_head("/echo", |_, request| {
        ready(reply(200, &[], request.into_body()))
    });
    let mut app = proxy.connect().await;
    app.send(
        [
            head("POST", "/echo", CHUNKED).into_bytes(),
            chunk(b"not JSON"),
        ]
        .concat(),
    )
    .await;
    app.head().await.assert_status(200);
    assert_eq!(app.chunk().await.unwrap().unwrap(), b"not JSON");
}

#[tokio::test]
async fn a_body_that_never_ends_gets_408_and_one_that_is_abandoned_is_never_sent() {
    let world = World::start();
    let proxy = allowing_only_a(&world).await;
    let body = envelope(json!({ "workflowId": "wf_a" }));
    let mut stalled = start_post(&proxy, body.len() + 1, &[]).await;
    let mut abandoned = start_post(&proxy, body.len() + 1, &[]).await;
    stalled.send(&body).await;
    abandoned.send(&body).await;
    proxy.until_metric("requests_in_flight", &[], 2.0).await;
    drop(abandoned);
    assert_mentions(
        &stalled.reply().await.assert_error(408, "REQUEST_REFUSED"),
        &["10s"],
    );
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn past_the_budget_a_large_body_gets_503_and_a_small_one_is_still_judged() {
    let world = World::start();
    let launch = world.proxy().set("max_connections", 1024);
    let proxy = launch.set("policy.allow", ONLY_A).ready().await;
    // Sixteen of these leave a little of the budget.
    let size = MIB - 16 * 1024;
    let body = padded("wf_x", size);
    let mut apps = Vec::new();
    for _ in 0..24 {
        let mut app = start_post(&proxy, size, &[]).await;
        app.send(&body.as_bytes()[..size - 1]).await;
        apps.push(app);
    }
    let (first, ..) = select_all(apps.iter_mut().map(|app| Box::pin(app.reply()))).await;
    assert_mentions(&first.assert_error(503, "REQUEST_REFUSED"), &["memory"]);
    assert!(first.header("retry-after").is_some());
    run(&proxy, "wf_x").await.assert_error(403, "POLICY_DENIED");
    post_json(&proxy, RUN, padded("wf_a", 30_000))
        .await
        .assert_status(200);

    drop(apps);
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
    post_json(&proxy, RUN, padded("wf_a", MIB))
        .await
        .assert_status(200);
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn a_content_type_that_would_not_be_forwarded_is_refused() {
    let world = World::start();
    let proxy = allowing_only_a(&world).await;
    let headers = [JSON[0], ("Connection", "keep-alive, Content-Type")];
    let reply = proxy.call("POST", RUN, &headers, padded("wf_a", 100)).await;
    assert_mentions(&reply.assert_error(400, "REQUEST_REFUSED"), &["Connection"]);
}
