//! A call through the proxy is as if the app had called the upstream itself.

use std::future::ready;

use axum::body::Body;
use bytes::Bytes;

use crate::support::client::head;
use crate::support::{Reply, World, noise, reply};

fn values<'a>(headers: &'a http::HeaderMap, name: &str) -> Vec<&'a [u8]> {
    headers
        .get_all(name)
        .iter()
        .map(|value| value.as_bytes())
        .collect()
}

#[tokio::test]
async fn method_target_and_body_arrive_byte_for_byte() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let body = noise(70_000);
    let targets = [
        "/a%2Fb//c/?x=%20&x=+",
        "/a/../b/./%2e%2e/;p=1",
        "//a",
        "/%zz?",
        "/Caf%C3%A9?q=[1]|{2}",
        "/?",
    ];
    for target in targets {
        for method in [
            "GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND",
        ] {
            proxy
                .call(method, target, &[], &body)
                .await
                .assert_status(200);
            let call = world.upstream.last_call();
            assert_eq!((&*call.method, &*call.target), (method, target));
            assert!(call.body == body);
        }
    }
}

#[tokio::test]
async fn host_and_authorization_are_replaced() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let rows: [&[_]; 6] = [
        &[],
        &[("Authorization", "Bearer swirls-proxy")],
        &[("Authorization", "Bearer")],
        &[
            ("Authorization", "Basic YTpi"),
            ("authorization", "Bearer mine"),
        ],
        &[("Connection", "authorization")],
        &[
            ("Connection", "Host, Authorization"),
            ("Authorization", "Bearer mine"),
        ],
    ];
    let bearer = format!("Bearer {}", world.auth.tokens.all()[0]);
    let host = world.upstream.server.address.to_string();
    for headers in rows {
        proxy
            .call("GET", "/run", headers, "")
            .await
            .assert_status(200);
        let seen = world.upstream.last_call().headers;
        assert_eq!(
            values(&seen, "authorization"),
            [bearer.as_bytes()],
            "{headers:?}"
        );
        assert_eq!(values(&seen, "host"), [host.as_bytes()], "{headers:?}");
    }
}

#[tokio::test]
async fn an_upstream_url_may_end_in_api() {
    let world = World::start();
    let launch = world
        .proxy()
        .set("upstream.url", format!("{}/api/", world.upstream.url()));
    launch
        .ready()
        .await
        .get("/api/rpc")
        .await
        .assert_status(200);
    assert_eq!(world.upstream.last_call().target, "/api/rpc");
}

#[tokio::test]
async fn repeated_headers_keep_their_order_and_compressed_bodies_their_bytes() {
    const HEADERS: &[(&str, &str)] = &[
        ("x-many", "2"),
        ("content-encoding", "gzip"),
        ("x-many", "1, é"),
        ("accept-encoding", "gzip, br"),
        ("x-many", ""),
    ];
    // "hi", gzipped.
    const GZIP: &[u8] = b"\x1f\x8b\x08\0\0\0\0\0\0\x03\xcb\xc8\x04\0\xac\x2a\x93\xd8\x02\0\0\0";
    let world = World::start();
    world
        .upstream
        .on("/run", |_| ready(reply(200, HEADERS, GZIP)));
    let reply = world
        .proxy()
        .ready()
        .await
        .call("POST", "/run", HEADERS, GZIP)
        .await;

    let call = world.upstream.last_call();
    for (headers, body) in [(&call.headers, &*call.body), (&reply.headers, &*reply.body)] {
        assert_eq!(
            values(headers, "x-many"),
            ["2", "1, é", ""].map(str::as_bytes)
        );
        assert_eq!(headers["content-encoding"], "gzip");
        assert_eq!(headers["accept-encoding"], "gzip, br");
        assert_eq!(body, GZIP);
    }
}

#[tokio::test]
async fn cookies_and_hop_by_hop_headers_are_dropped_both_ways() {
    const DROPPED: &[(&str, &str)] = &[
        ("x-named", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("proxy-authorization", "Basic YTpi"),
        ("proxy-authenticate", "Basic"),
        ("te", "trailers"),
        ("upgrade", "h2c"),
    ];
    let with = |cookie| {
        [
            DROPPED,
            &[
                ("connection", "X-Named, upgrade"),
                ("x-kept", "1"),
                (cookie, "a=b"),
            ],
        ]
        .concat()
    };
    let world = World::start();
    world
        .upstream
        .on("/run", move |_| ready(reply(200, &with("set-cookie"), "")));
    let reply = world
        .proxy()
        .ready()
        .await
        .call("GET", "/run", &with("cookie"), "")
        .await;

    for headers in [&world.upstream.last_call().headers, &reply.headers] {
        for name in DROPPED
            .iter()
            .map(|(name, _)| *name)
            .chain(["cookie", "set-cookie"])
        {
            assert!(!headers.contains_key(name), "{name} in {headers:?}");
        }
        assert_eq!(headers["x-kept"], "1");
    }
}

#[tokio::test]
async fn replies_with_no_body_leave_the_connection_usable() {
    let world = World::start();
    world
        .upstream
        .on("/sized", |_| ready(reply(200, &[], "hello")));
    world.upstream.on("/204", |_| ready(reply(204, &[], "")));
    world
        .upstream
        .on("/304", |_| ready(reply(304, &[("etag", "\"1\"")], "")));
    let proxy = world
        .proxy()
        .set("upstream.idle_timeout", "1m")
        .ready()
        .await;
    let mut app = proxy.connect().await;

    let head = app.call("HEAD", "/sized", &[], "").await;
    assert_eq!(head.assert_status(200).header("content-length"), Some("5"));
    app.call("DELETE", "/204", &[], "").await.assert_status(204);
    let unchanged = app.call("GET", "/304", &[], "").await;
    assert_eq!(unchanged.assert_status(304).header("etag"), Some("\"1\""));
    assert_eq!(app.call("GET", "/sized", &[], "").await.text(), "hello");
    assert_eq!(world.upstream.server.connections_accepted(), 1);
}

#[tokio::test]
async fn the_proxys_own_error_to_a_head_request_has_no_body() {
    let world = World::start();
    world.upstream.server.go_down().await;
    let proxy = world.proxy().ready().await;
    let mut app = proxy.connect().await;
    assert_eq!(
        app.call("HEAD", "/run", &[("Connection", "close")], "")
            .await
            .status,
        502
    );
    assert_eq!(app.until_closed().await, b"");
}

#[tokio::test]
async fn the_upstream_decides_on_100_continue() {
    let world = World::start();
    world
        .upstream
        .on_head("/full", |_, _| ready(reply(413, &[], "too large")));
    let proxy = world.proxy().ready().await;
    let expect = [("Expect", "100-continue"), ("Content-Length", "5")];

    let mut app = proxy.connect().await;
    app.send(head("POST", "/run", &expect)).await;
    app.reply().await.assert_status(100);
    app.send("hello").await;
    app.reply().await.assert_status(200);
    assert_eq!(world.upstream.last_call().body, "hello");

    app.send(head("POST", "/full", &expect)).await;
    assert_eq!(app.reply().await.assert_status(413).text(), "too large");
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_chunks() {
    let world = World::start();
    world.upstream.on("/run", |_| {
        let pieces = ["one ", "two"].map(|piece| std::io::Result::Ok(Bytes::from(piece)));
        ready(reply(
            200,
            &[],
            Body::from_stream(futures_util::stream::iter(pieces)),
        ))
    });
    let proxy = world.proxy().ready().await;
    for headers in ["", "Host: localhost\r\n", "Connection: keep-alive\r\n"] {
        let reply = proxy
            .raw(format!("GET /run HTTP/1.0\r\n{headers}\r\n"))
            .await;
        assert_eq!(reply.assert_status(200).header("transfer-encoding"), None);
        assert_eq!(reply.text(), "one two");
    }
}

#[tokio::test]
async fn redirects_are_returned_and_those_to_the_upstream_point_at_the_proxy() {
    let (world, bystander) = (World::start(), World::start().upstream);
    world.upstream.on("/moved", |call| {
        ready(reply(
            307,
            &[("location", call.header("x-to").unwrap())],
            "",
        ))
    });
    let proxy = world.proxy().ready().await;
    let redirect = async |to: &str| -> Reply {
        proxy
            .call(
                "GET",
                "/moved",
                &[("Host", &proxy.address), ("X-To", to)],
                "",
            )
            .await
    };

    let own = redirect(&format!("{}/next?a=%20", world.upstream.url())).await;
    let rewritten = format!("http://{}/next?a=%20", proxy.address);
    assert_eq!(own.assert_status(307).header("location"), Some(&*rewritten));

    let lookalike = format!("{}@{}/", world.upstream.url(), bystander.server.address);
    for to in ["/relative", &bystander.url(), &lookalike] {
        assert_eq!(
            redirect(to).await.assert_status(307).header("location"),
            Some(to)
        );
    }
    assert_eq!(world.upstream.call_count(), 4);
    assert_eq!(bystander.server.connections_accepted(), 0);
}

#[tokio::test]
async fn the_upstreams_errors_pass_as_its_own() {
    let world = World::start();
    world.upstream.on("/run", |_| {
        ready(reply(503, &[("retry-after", "7")], "busy"))
    });
    let reply = world.proxy().ready().await.get("/run").await;
    assert_eq!(reply.assert_status(503).text(), "busy");
    assert_eq!(reply.header("retry-after"), Some("7"));
    assert_eq!(world.upstream.call_count(), 1);
}

#[tokio::test]
async fn pipelined_calls_are_answered_in_order() {
    let world = World::start();
    world
        .upstream
        .on("/echo", |call| ready(reply(200, &[], call.body)));
    let proxy = world.proxy().ready().await;
    let sized = head("POST", "/echo", &[("Content-Length", "3")]) + "one";
    let chunked =
        head("POST", "/echo", &[("Transfer-Encoding", "chunked")]) + "3\r\ntwo\r\n0\r\n\r\n";
    let empty = head("GET", "/echo", &[]);

    let mut app = proxy.connect().await;
    app.send([&*sized, &chunked, &empty, &sized].concat()).await;
    for body in ["one", "two", "", "one"] {
        assert_eq!(app.reply().await.assert_status(200).text(), body);
    }
}
