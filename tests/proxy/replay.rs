//! Sending a call again after the upstream's 401.

use std::future::ready;
use std::time::Instant;

use futures_util::future::join_all;
use serde_json::json;

use crate::audit::{columns, events};
use crate::policy::RUN;
use crate::support::client::{chunk, head};
use crate::support::server::hang_up;
use crate::support::upstream::{PROBED, unauthorized};
use crate::support::{Gate, Proxy, World, eventually, noise, reply};

const MIB: usize = 1 << 20;

/// A proxy whose token the upstream no longer takes.
async fn revoked(world: &World) -> Proxy {
    let proxy = world.proxy().set("exchange.timeout", "1m").ready().await;
    world.auth.tokens.revoke_all();
    proxy
}

/// The bodies of the calls that ran.
fn accepted(world: &World) -> Vec<Vec<u8>> {
    let calls = world.upstream.calls().into_iter();
    calls
        .filter(|call| call.subject.is_some())
        .map(|call| call.body.into())
        .collect()
}

/// `/early` refuses a bad token without reading the body, and else echoes it.
fn refuse_early(world: &World) {
    world
        .upstream
        .on_head("/early", async |call, request| match call.subject {
            Some(_) => {
                let body = axum::body::to_bytes(request.into_body(), usize::MAX).await;
                reply(200, &[], body.unwrap())
            }
            None => unauthorized(),
        });
}

#[tokio::test]
async fn a_revocation_under_load_costs_one_exchange_and_runs_each_call_once() {
    let world = World::start();
    let proxy = revoked(&world).await;
    let gate = Gate::default();
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));

    let mut bodies: Vec<Vec<u8>> = (0..100).map(|n| format!("call {n}").into()).collect();
    let calls = join_all(bodies.iter().map(|body| proxy.post("/run", body)));
    let release = async {
        eventually("every first try", async || {
            world.upstream.call_count() == 100
        })
        .await;
        gate.open();
    };
    let (replies, ()) = tokio::join!(calls, release);

    assert!(replies.iter().all(|reply| reply.subject() == "workload"));
    let mut ran = accepted(&world);
    ran.sort();
    bodies.sort();
    assert_eq!(ran, bodies);
    assert_eq!(world.auth.exchange_count(), 2);
    assert_eq!(proxy.metric("replays_total", &[]).await, 100.0);
}

#[tokio::test]
async fn a_late_401_takes_the_newer_token_without_an_exchange() {
    let world = World::start();
    let gate = Gate::default();
    let held = gate.clone();
    world
        .upstream
        .on_head("/slow", move |call, _| match call.subject {
            Some(_) => held.then(reply(200, &[], "ran")),
            None => held.then(unauthorized()),
        });
    let proxy = revoked(&world).await;

    let (slow, ()) = tokio::join!(proxy.post("/slow", ""), async {
        eventually("the slow call", async || world.upstream.call_count() == 1).await;
        proxy.get("/run").await.assert_status(200);
        gate.open();
    });
    assert_eq!(slow.assert_status(200).text(), "ran");
    assert_eq!(world.auth.exchange_count(), 2);
}

#[tokio::test]
async fn only_the_refused_call_waits_for_the_exchange() {
    let world = World::start();
    world.upstream.on("/refused", |_| ready(unauthorized()));
    let proxy = world.proxy().set("exchange.timeout", "1m").ready().await;
    let gate = Gate::default();
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));

    let (refused, ()) = tokio::join!(proxy.get("/refused"), async {
        eventually("the renewal", async || world.auth.exchange_count() == 2).await;
        proxy.get("/run").await.assert_status(200);
        gate.open();
    });
    refused.assert_status(401);
    let tries = world.upstream.calls_to("/refused");
    assert_eq!(tries.len(), 2);
    assert_eq!(world.upstream.calls_to("/run")[0].token, tries[0].token);
    assert_ne!(tries[1].token, tries[0].token);
}

#[tokio::test]
async fn a_route_that_always_says_401_harms_nothing() {
    join_all([false, true].map(async |endpoint_down| {
        let world = World::start();
        world.upstream.on("/refused", |_| ready(unauthorized()));
        let proxy = world.proxy().ready().await;
        if endpoint_down {
            world.auth.answer_with(500, "oops");
        }
        for n in 0..40 {
            let refused = proxy.post(&format!("/refused?n={n}"), "{}").await;
            assert_eq!(refused.assert_status(401).text(), "bad token");
            assert_eq!(refused.header("www-authenticate"), Some("Bearer"));
            proxy.post("/run", "{}").await.assert_status(200);
        }
        let renewals = world.auth.exchange_count() - 1;
        assert!(renewals <= if endpoint_down { 6 } else { 1 }, "{renewals}");

        world.auth.recover();
        world.auth.tokens.revoke_all();
        assert_eq!(
            proxy.post("/run", "{}").await.status,
            200,
            "down: {endpoint_down}"
        );
    }))
    .await;
}

#[tokio::test]
async fn renewals_after_a_401_have_a_budget() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let started = Instant::now();
    let mut mended = Vec::new();
    for n in 0..10 {
        world.auth.tokens.revoke_all();
        mended.push(proxy.get(&format!("/route/{n}")).await.status == 200);
    }
    assert_eq!(mended[..3], [true; 3]);
    let renewals = world.auth.exchange_count() as u64 - 1;
    assert!(
        renewals <= 3 + started.elapsed().as_secs() / 20,
        "{renewals}"
    );
}

#[tokio::test]
async fn with_replay_off_the_app_gets_the_401() {
    let world = World::start();
    let proxy = world.proxy().set("upstream.replay", false).ready().await;
    world.auth.tokens.revoke_all();
    proxy.post("/run", "{}").await.assert_status(401);
    assert_eq!(world.upstream.call_count(), 1);
    proxy.post("/run", "{}").await.assert_status(200);
}

#[tokio::test]
async fn bodies_are_replayed_up_to_one_mebibyte() {
    let rows = [(MIB, false), (MIB, true), (MIB + 1, false), (MIB + 1, true)];
    join_all(rows.map(async |(size, chunked)| {
        let world = World::start();
        let proxy = revoked(&world).await;
        let body = noise(size);
        let reply = if chunked {
            let mut request =
                head("POST", "/run", &[("Transfer-Encoding", "chunked")]).into_bytes();
            request.extend(
                body.chunks(50_001)
                    .map(chunk)
                    .chain([chunk(b"")])
                    .collect::<Vec<_>>()
                    .concat(),
            );
            proxy.raw(request).await
        } else {
            proxy.post("/run", &body).await
        };

        if size <= MIB {
            reply.assert_status(200);
            assert!(accepted(&world) == [body], "chunked: {chunked}");
        } else {
            reply.assert_status(401);
            assert_eq!(world.upstream.call_count(), 1);
            // The app's own retry must not meet the same dead token.
            proxy.post("/run", &body).await.assert_status(200);
        }
    }))
    .await;
}

#[tokio::test]
async fn a_401_in_mid_upload_is_replayed_and_the_upload_goes_on() {
    join_all([false, true].map(async |chunked| {
        let world = World::start();
        refuse_early(&world);
        let proxy = revoked(&world).await;
        let body = noise(20_000);
        let (first, rest) = body.split_at(3000);
        let (framing, first, rest) = match chunked {
            true => (
                ("Transfer-Encoding", "chunked"),
                chunk(first),
                [chunk(rest), chunk(b"")].concat(),
            ),
            false => (("Content-Length", "20000"), first.to_vec(), rest.to_vec()),
        };

        let mut app = proxy.connect().await;
        app.send([head("POST", "/early", &[framing]).into_bytes(), first].concat())
            .await;
        eventually("the replay", async || world.upstream.call_count() == 2).await;
        app.send(rest).await;
        assert!(app.reply().await.assert_status(200).body == body);
    }))
    .await;
}

#[tokio::test]
async fn a_401_that_closes_on_a_running_upload_is_replayed() {
    let world = World::start();
    refuse_early(&world);
    let proxy = revoked(&world).await;
    let body = noise(MIB);
    assert!(proxy.post("/early", &body).await.assert_status(200).body == body);
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn a_call_that_expects_100_continue_is_replayed() {
    // One route refuses in place of the 100, the other after the body.
    join_all(["/early", "/late"].map(async |path| {
        let world = World::start();
        refuse_early(&world);
        world
            .upstream
            .on("/late", |call| ready(reply(200, &[], call.body)));
        let proxy = revoked(&world).await;

        let mut app = proxy.connect().await;
        app.send(head(
            "POST",
            path,
            &[("Expect", "100-continue"), ("Content-Length", "5")],
        ))
        .await;
        app.reply().await.assert_status(100);
        app.send("hello").await;
        assert_eq!(app.reply().await.assert_status(200).text(), "hello");
        assert_eq!(world.upstream.call_count(), 2);
    }))
    .await;
}

#[tokio::test]
async fn the_copies_of_large_bodies_are_bounded_and_leave_room_for_small_ones() {
    let world = World::start();
    let proxy = world.proxy().set("max_connections", 1024).ready().await;
    let first_token = world.auth.tokens.all().pop();
    let gate = Gate::default();
    let held = gate.clone();
    world
        .upstream
        .on("/held", move |call| match call.token == first_token {
            true => held.then(unauthorized()),
            false => held.then(reply(200, &[], "")),
        });

    let body = noise(MIB);
    let calls = join_all((0..24).map(|_| proxy.post("/held", &body)));
    let release = async {
        eventually("every upload", async || world.upstream.call_count() == 24).await;
        for small in [&b"{\"json\":{}}"[..], &body[..60 * 1024]] {
            world.auth.tokens.revoke_all();
            proxy.post("/run", small).await.assert_status(200);
        }
        gate.open();
    };
    let (replies, ()) = tokio::join!(calls, release);
    let count = |status| {
        replies
            .iter()
            .filter(|reply| reply.status == status)
            .count()
    };
    assert!((4..=11).contains(&count(200)), "{} replays", count(200));
    assert_eq!(count(200) + count(401), 24);
    let held = world.upstream.calls_to("/held");
    assert!(held.iter().all(|call| call.body == body));

    // The allowance came back.
    world.auth.tokens.revoke_all();
    proxy.post("/run", &body).await.assert_status(200);
}

#[tokio::test]
async fn a_route_that_is_never_replayed_leaves_a_renewal_for_a_revocation() {
    let world = World::start();
    world.upstream.on("/never", |_| ready(unauthorized()));
    let proxy = world.proxy().set("upstream.replay", false).ready().await;
    for _ in 0..5 {
        proxy.post("/never", "{}").await.assert_status(401);
    }
    world.auth.tokens.revoke_all();
    proxy.post("/run", "{}").await.assert_status(401);
    proxy.post("/run", "{}").await.assert_status(200);
}

#[tokio::test]
async fn a_token_that_was_revoked_on_its_way_mutes_no_route() {
    let world = World::start();
    let proxy = revoked(&world).await;
    let gate = Gate::default();
    let held = gate.clone();
    let dead = serde_json::json!({"access_token": "revoked-on-its-way", "expires_in": 900});
    world
        .auth
        .on_exchange(move |_| held.then(Some(reply(200, &[], dead.to_string()))));

    let second = async {
        eventually("the renewal", async || world.auth.exchange_count() == 2).await;
        let release = async {
            eventually("its first try", async || world.upstream.call_count() == 2).await;
            gate.open();
        };
        tokio::join!(proxy.post("/run", "{}"), release).0
    };
    tokio::join!(proxy.post("/first", "{}"), second)
        .1
        .assert_status(401);
    world.auth.recover();
    proxy.post("/run", "{}").await.assert_status(200);
}

#[tokio::test]
async fn a_call_that_the_app_gave_up_on_while_it_waited_is_never_sent() {
    let world = World::start();
    let gate = Gate::default();
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));
    let proxy = world.proxy().set("exchange.timeout", "1m").start().await;
    let mut connection = proxy.connect().await;
    connection
        .send(crate::support::client::request(
            "POST",
            "/run",
            &[],
            &noise(48_000),
        ))
        .await;
    proxy.until_metric("requests_in_flight", &[], 1.0).await;
    drop(connection);
    gate.open();
    proxy
        .until_metric("requests_total", &[("code", "499")], 1.0)
        .await;
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_call_that_runs_and_then_says_401_runs_once_and_costs_no_exchange() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let batch = &[("x-orpc-batch", "buffered")][..];
    for (method, path, headers) in [
        ("POST", RUN, &[][..]),
        ("HEAD", RUN, &[]),
        ("DELETE", "/API/rpc/workflows.executeWorkflow/", &[]),
        ("PUT", "/api//%72pc/workflows/executeWorkflow", &[]),
        ("POST", "/api/rpc/__batch__", batch),
        ("GET", "/api/rpc/__batch__", batch),
        ("GET", RUN, &[("x-http-method-override", "POST")]),
    ] {
        world.upstream.on(path, |_| ready(unauthorized()));
        let before = world.upstream.call_count();
        let refused = proxy.call(method, path, headers, "").await;
        assert_eq!(
            refused.assert_status(401).header("swirls-proxy-error"),
            None
        );
        assert_eq!(world.upstream.call_count(), before + 1, "{method} {path}");
    }
    assert_eq!(world.auth.exchange_count(), 1);

    // That the token was good a moment ago does not hide its revocation.
    world.auth.tokens.revoke_all();
    proxy.post("/api/rpc/a/b", "{}").await.assert_status(200);
}

#[tokio::test]
async fn one_probe_serves_all_who_wait_and_is_the_proxys_own() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "stdout");
    let launch = launch.set("policy.allow", "workflows.executeWorkflow");
    let mut proxy = launch.set("policy.limits", "20/1h * *").ready().await;
    let gate = Gate::default();
    let held = gate.clone();
    world
        .upstream
        .on_head(PROBED, move |_, _| held.then(unauthorized()));
    world.auth.tokens.revoke_all();

    let calls = join_all((0..20).map(|_| proxy.call("POST", RUN, &[("x-own", "1")], "{}")));
    let release = async {
        eventually("every first try", async || {
            world.upstream.call_count() == 20
        })
        .await;
        gate.open();
    };
    let (replies, ()) = tokio::join!(calls, release);
    assert!(replies.iter().all(|reply| reply.status == 200));
    let [probe] = &world.upstream.probes()[..] else {
        panic!("{:?}", world.upstream.probes());
    };
    assert_eq!((&*probe.method, &*probe.target), ("POST", PROBED));
    assert_eq!(probe.token, world.upstream.calls()[0].token);
    assert_eq!(probe.header("x-own"), None);

    let trail = proxy.stop().await.stdout;
    let first_token = &events(&trail, "exchange")[0]["exchange_id"];
    assert_eq!(
        columns(
            &events(&trail, "probe"),
            &["exchange_id", "subject", "path", "status"]
        ),
        json!([[first_token, "workload", PROBED, 401]])
    );
}

#[tokio::test]
async fn a_probe_that_tells_nothing_means_no_replay_but_the_apps_retry_works() {
    join_all(["500", "404", "hang up", "silence"].map(async |fault| {
        let world = World::start();
        world.upstream.on_head(PROBED, move |_, _| async move {
            match fault {
                "hang up" => hang_up(),
                "silence" => std::future::pending().await,
                status => reply(status.parse().unwrap(), &[], "for nobody"),
            }
        });
        let proxy = revoked(&world).await;
        assert_eq!(
            proxy.post(RUN, "{}").await.assert_status(401).text(),
            "bad token"
        );
        assert_eq!(world.upstream.call_count(), 1, "{fault}");
        proxy.post(RUN, "{}").await.assert_status(200);
    }))
    .await;
}

#[tokio::test]
async fn a_call_that_outlives_its_token_and_then_says_401_is_not_replayed() {
    let world = World::start();
    let token = json!({"access_token": "short-lived", "expires_in": 2}).to_string();
    world
        .auth
        .on_exchange(move |_| ready(Some(reply(200, &[], token.clone()))));
    world.upstream.on_head(RUN, async |_, _| {
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        unauthorized()
    });
    let proxy = world.proxy().ready().await;
    proxy.post(RUN, "").await.assert_status(401);
    assert_eq!(
        (world.upstream.call_count(), world.upstream.probes().len()),
        (1, 1)
    );
}

#[tokio::test]
async fn a_plain_get_needs_no_probe() {
    let world = World::start();
    revoked(&world).await.get(RUN).await.assert_status(200);
    assert!(world.upstream.probes().is_empty());
}
