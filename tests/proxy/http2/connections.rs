//! Which connection a call takes, and the one that is kept ready.

use futures_util::future::join_all;
use http::Version;
use tokio::join;

use super::frames::{Server, goaway, ok};
use crate::support::client::{chunk, head};
use crate::support::tunnel::Tunnel;
use crate::support::{World, eventually, noise};

async fn until_open(world: &World, connections: usize) {
    let server = &world.upstream.server;
    eventually("the connections", async || {
        server.connections_open() == connections
    })
    .await;
}

#[tokio::test]
async fn the_connection_from_the_start_serves_all_calls_whatever_the_idle_timeout() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("upstream.idle_timeout", "0s")
        .ready()
        .await;
    proxy
        .until_metric("upstream_connections_total", &[("protocol", "http2")], 1.0)
        .await;
    assert_eq!(world.upstream.call_count(), 0);
    for _ in 0..2 {
        let replies = join_all((0..32).map(|_| proxy.post("/run", "{}"))).await;
        assert!(replies.iter().all(|reply| reply.subject() == "workload"));
    }
    assert_eq!(world.upstream.server.connections_accepted(), 1);
}

#[tokio::test]
async fn with_keep_warm_off_calls_at_once_share_one_dial_which_then_closes() {
    let world = World::start();
    let proxy = world.proxy().set("upstream.keep_warm", "0s").ready().await;
    assert_eq!(world.upstream.server.connections_accepted(), 0);
    join_all((0..8).map(|_| proxy.post("/run", "{}"))).await;
    assert_eq!(world.upstream.last_call().version, Version::HTTP_2);
    until_open(&world, 0).await;
    assert_eq!(world.upstream.server.connections_accepted(), 1);
}

#[tokio::test]
async fn http1_is_spoken_if_either_side_wants_it_and_the_first_connection_is_used() {
    for (offered, protocol) in [
        (&["h2", "http/1.1"][..], "http1"),
        (&["http/1.1"], "auto"),
        (&[], "auto"),
    ] {
        let world = World::offering(offered);
        let launch = world.proxy().set("upstream.idle_timeout", "1m");
        let proxy = launch.set("upstream.protocol", protocol).ready().await;
        proxy
            .until_metric("upstream_connections_total", &[("protocol", "http1")], 1.0)
            .await;
        assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
        assert_eq!(world.upstream.last_call().version, Version::HTTP_11);
        assert_eq!(world.upstream.server.connections_accepted(), 1);
    }
}

#[tokio::test]
async fn calls_that_http2_would_slow_or_that_would_endanger_the_others_go_over_http1() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let version = || world.upstream.last_call().version;
    for (length, expected) in [
        (128 * 1024, Version::HTTP_2),
        (128 * 1024 + 1, Version::HTTP_11),
    ] {
        proxy.post("/run", noise(length)).await.assert_status(200);
        assert_eq!(
            (version(), world.upstream.last_call().body),
            (expected, noise(length).into())
        );
    }
    let rows = [
        ("X-Long", "a".repeat(6000), Version::HTTP_2),
        ("Cookie", "a".repeat(9000), Version::HTTP_2),
        ("X-Long", "a".repeat(9000), Version::HTTP_11),
        ("X-Long", "é".repeat(1500), Version::HTTP_11),
    ];
    for (name, value, expected) in rows {
        proxy
            .call("GET", "/", &[(name, &value)], "")
            .await
            .assert_status(200);
        assert_eq!(version(), expected, "{name}");
    }
    proxy
        .get(&format!("/?q={}", "a".repeat(9000)))
        .await
        .assert_status(200);
    assert_eq!(version(), Version::HTTP_11);

    let chunked = head("POST", "/run", &[("Transfer-Encoding", "chunked")]);
    for (length, expected) in [(10, Version::HTTP_2), (200_000, Version::HTTP_11)] {
        let wire = [chunked.as_bytes(), &chunk(&noise(length)), &chunk(b"")].concat();
        proxy.raw(wire).await.assert_status(200);
        assert_eq!(
            (version(), world.upstream.last_call().body),
            (expected, noise(length).into())
        );
    }
}

#[tokio::test]
async fn a_head_that_could_make_the_server_end_the_connection_keeps_off_the_shared_one() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let (long, names) = (
        "A".repeat(20_000),
        Vec::from_iter((0..95).map(|n| format!("x-{n}"))),
    );
    let many = Vec::from_iter(names.iter().map(|name| (name.as_str(), "1")));
    let heads = [
        head(&long, "/", &[]),
        head("get", "/", &[]),
        head("GET", "/", &[(&long[..9000], "1")]),
        head("GET", "/", &many),
        head("GET", "/?q=é", &[]),
    ];
    for head in heads {
        proxy.raw(&head).await.assert_status(200);
        assert_eq!(
            world.upstream.last_call().version,
            Version::HTTP_11,
            "{head:.40}"
        );
    }

    let token =
        serde_json::json!({"access_token": long, "token_type": "Bearer", "expires_in": 600});
    world.auth.answer_with(200, token);
    world.proxy().ready().await.get("/").await;
    let call = world.upstream.last_call();
    assert!(call.token == Some(long) && call.version == Version::HTTP_11);
}

#[tokio::test]
async fn a_server_with_only_http2_is_named_as_such_to_a_call_that_needs_http1() {
    let world = World::offering(&["h2"]);
    let proxy = world.proxy().ready().await;
    proxy.post("/run", "{}").await.assert_status(200);
    let reply = proxy.get(&format!("/?q={}", "a".repeat(9000))).await;
    let message = reply.assert_error(502, "UPSTREAM_UNREACHABLE");
    assert!(message.contains("does not speak HTTP/1.1"), "{message}");
}

#[tokio::test]
async fn a_call_past_the_servers_limit_gets_another_connection() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let (mut full, mut streaming) = (server.accept_for(1).await, proxy.connect().await);
    streaming.send(head("GET", "/events", &[])).await;
    let (stream, _) = full.request().await;
    full.send(ok(stream)).await;
    streaming.head().await.assert_status(200);

    let (reply, _other) = join!(proxy.post("/run", "not queued"), async {
        let mut other = server.accept_for(1).await;
        other.echo().await;
        other
    });
    assert_eq!(reply.text(), "not queued");
}

#[tokio::test]
async fn a_connection_that_the_server_ends_is_replaced_with_no_call() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let mut first = server.accept().await;
    first.send(goaway(0, 0)).await;
    drop(server.accept().await);
    let mut third = server.accept().await;
    let (reply, ()) = join!(proxy.post("/run", "warm"), third.echo());
    assert_eq!(reply.text(), "warm");
}

#[tokio::test]
async fn an_upstream_that_is_down_fails_no_probe_and_is_warm_once_it_is_back() {
    let world = World::start();
    world.upstream.server.go_down().await;
    let proxy = world.proxy().ready().await;
    assert_eq!(proxy.metric("errors_total", &[]).await, 0.0);
    world.upstream.server.come_up();
    until_open(&world, 1).await;
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn http2_is_spoken_through_an_egress_proxy() {
    let (world, tunnel) = (World::start(), Tunnel::start());
    tunnel.route("127.0.0.1:1", &world.upstream.server);
    let launch = world.proxy().set("upstream.url", "https://127.0.0.1:1");
    let proxy = launch.env("HTTPS_PROXY", tunnel.url()).ready().await;
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    assert_eq!(world.upstream.last_call().version, Version::HTTP_2);
}

#[tokio::test]
async fn the_warm_connection_goes_with_the_ca_that_vouched_for_it() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    proxy.post("/run", "{}").await.assert_status(200);
    world
        .proxy()
        .write("tls.ca_file", crate::support::Ca::generate().pem());
    until_open(&world, 0).await;
    let reply = proxy.post("/run", "{}").await;
    assert!(
        reply
            .assert_error(502, "UPSTREAM_UNREACHABLE")
            .contains("untrusted")
    );
}
