//! `HTTPS_PROXY` and `NO_PROXY`.

use std::collections::BTreeSet;

use crate::support::tunnel::Tunnel;
use crate::support::{Ca, Launch, Upstream, World};

/// A world whose servers the tunnel reaches under their own addresses.
fn tunnelled(world: &World) -> (Tunnel, Launch) {
    let tunnel = Tunnel::start();
    for server in [&world.auth.server, &world.upstream.server] {
        tunnel.route(&server.address.to_string(), server);
    }
    let launch = world.proxy().env("HTTPS_PROXY", tunnel.url());
    (tunnel, launch)
}

#[tokio::test]
async fn exchange_and_upstream_both_use_the_proxy_and_its_credentials() {
    let world = World::start_tls(&Ca::generate(), &["127.0.0.1"]);
    for variable in ["HTTPS_PROXY", "https_proxy"] {
        let (tunnel, _) = tunnelled(&world);
        let url = format!("http://user:p%40ss@{}", tunnel.server.address);
        let proxy = world.proxy().env(variable, url).start().await;
        assert_eq!(proxy.get("/run").await.subject(), "workload");

        let requests = tunnel.requests();
        for server in [&world.auth.server, &world.upstream.server] {
            assert!(
                requests
                    .iter()
                    .any(|(target, _)| *target == server.address.to_string())
            );
        }
        for (_, headers) in requests {
            // "user:p@ss"
            assert_eq!(headers["proxy-authorization"], "Basic dXNlcjpwQHNz");
            assert!(!headers.contains_key("authorization"));
        }
        assert_eq!(
            world.upstream.last_call().header("proxy-authorization"),
            None
        );
    }
}

#[tokio::test]
async fn no_proxy_and_plain_http_go_direct() {
    let tls = World::start_tls(&Ca::generate(), &["127.0.0.1"]);
    let plain = World::start();
    let by_port = format!("{},{}", tls.auth.server.address, tls.upstream.url());
    let rows = [
        (&tls, "other.test, 127.0.0.1"),
        (&tls, "127.0.0.0/8"),
        (&tls, "*"),
        (&tls, "other.test 127.0.*"),
        (&tls, &by_port),
        (&plain, ""),
    ];
    for (world, no_proxy) in rows {
        let (tunnel, launch) = tunnelled(world);
        let launch = launch
            .env("NO_PROXY", no_proxy)
            .env("HTTP_PROXY", tunnel.url());
        assert_eq!(launch.start().await.get("/run").await.subject(), "workload");
        assert_eq!(
            tunnel.server.connections_accepted(),
            0,
            "NO_PROXY={no_proxy}"
        );
    }
}

#[tokio::test]
async fn a_name_that_fails_and_then_moves_is_followed() {
    let ca = Ca::generate();
    let world = World::start_tls(&ca, &["127.0.0.1", "localhost"]);
    let (tunnel, launch) = tunnelled(&world);
    let name = format!("localhost:{}", world.upstream.server.address.port());
    tunnel.route(&name, &world.upstream.server);
    let proxy = launch
        .set("upstream.url", format!("https://{name}"))
        .ready()
        .await;
    proxy.get("/run").await.assert_status(200);

    tunnel.forget(&name);
    world.upstream.server.go_down().await;
    // A GET may still meet the dying connection; the next call can't.
    assert_eq!(proxy.get("/run").await.status, 502);
    let message = proxy
        .post("/run", "{}")
        .await
        .assert_error(502, "UPSTREAM_UNREACHABLE");
    assert!(message.contains("egress proxy: it refused"), "{message}");

    let moved = Upstream::start(&world.auth.tokens, Some(ca.certify(&["localhost"])));
    tunnel.route(&name, &moved.server);
    proxy.post("/run", "{}").await.assert_status(200);
    assert_eq!(moved.last_call().header("host"), Some(&*name));
}

#[tokio::test]
async fn a_proxy_that_is_down_is_neither_bypassed_nor_its_password_shown() {
    let world = World::start_tls(&Ca::generate(), &["127.0.0.1"]);
    let (tunnel, launch) = tunnelled(&world);
    tunnel.server.go_down().await;
    let url = format!("http://user:hunter2@{}", tunnel.server.address);
    let mut proxy = launch
        .env("HTTPS_PROXY", url)
        .set("log.level", "trace")
        .start()
        .await;

    let message = proxy
        .get("/run")
        .await
        .assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert!(
        message.contains("egress proxy") && message.contains("its credentials"),
        "{message}"
    );
    assert_eq!(world.auth.server.connections_accepted(), 0);
    assert!(!(message + &proxy.stop().await.stderr).contains("hunter2"));
}

#[tokio::test]
async fn an_exception_for_one_port_or_for_subdomains_leaves_the_rest_to_the_proxy() {
    let world = World::start_tls(&Ca::generate(), &["localhost"]);
    let servers = [&world.auth.server, &world.upstream.server];
    let names = servers.map(|server| format!("localhost:{}", server.address.port()));
    for (no_proxy, proxied) in [
        (&*names[0], &names[1..]),
        (&format!("*{}", names[1]), &names[..1]),
        ("*.localhost", &names[..]),
    ] {
        let tunnel = Tunnel::start();
        names
            .iter()
            .zip(servers)
            .for_each(|(name, server)| tunnel.route(name, server));
        let launch = (world
            .proxy()
            .env("HTTPS_PROXY", tunnel.url())
            .env("NO_PROXY", no_proxy))
        .set("exchange.issuer", format!("https://{}", names[0]))
        .set("upstream.url", format!("https://{}", names[1]));
        assert_eq!(launch.start().await.get("/run").await.subject(), "workload");
        // The upstream is dialled while the exchange runs, so either may come first.
        let targets = BTreeSet::from_iter(tunnel.requests().into_iter().map(|(target, _)| target));
        let proxied = BTreeSet::from_iter(proxied.iter().cloned());
        assert_eq!(targets, proxied, "NO_PROXY={no_proxy}");
    }
}

#[tokio::test]
async fn the_proxy_itself_may_speak_tls() {
    let ca = Ca::generate();
    let world = World::start_tls(&ca, &["127.0.0.1"]);
    let tunnel = Tunnel::with_tls(Some(ca.certify(&["127.0.0.1"])));
    for server in [&world.auth.server, &world.upstream.server] {
        tunnel.route(&server.address.to_string(), server);
    }
    let url = format!("https://{}", tunnel.server.address);
    let proxy = world.proxy().env("HTTPS_PROXY", url).start().await;
    assert_eq!(proxy.get("/run").await.subject(), "workload");
    let upstream = world.upstream.server.address.to_string();
    assert!(tunnel.requests().iter().any(|(to, _)| *to == upstream));
}
