//! Which rules admit a WebSocket, whose messages no rule can see.

use hyper_util::rt::TokioIo;

use super::{ONLY_A, change, put, with_folder};
use crate::grants::ask;
use crate::support::check::assert_mentions;
use crate::support::{Connection, Proxy, Reply, World, jwt, reply};

const UPGRADE: &[(&str, &str)] = &[("connection", "Upgrade"), ("upgrade", "websocket")];
const CHAT: &str = "/chat/web/p/c/s/stream";
const RPC: &str = "/api/rpc/projects/listProjects";

fn echo_at(world: &World, path: &str) {
    world.upstream.on_head(path, async |_, request| {
        tokio::spawn(async {
            let socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
            let (mut reader, mut writer) = tokio::io::split(socket);
            let _ = tokio::io::copy(&mut reader, &mut writer).await;
        });
        reply(101, UPGRADE, "")
    });
}

async fn open(proxy: &Proxy, path: &str, more: &[(&str, &str)]) -> (Connection, Reply) {
    let mut app = proxy.connect().await;
    let reply = app.call("GET", path, &[UPGRADE, more].concat(), "").await;
    (app, reply)
}

#[tokio::test]
async fn only_ws_admits_one_where_its_messages_could_get_round_a_rule() {
    let world = World::start();
    for path in [CHAT, RPC, "/socket"] {
        echo_at(&world, path);
    }
    let (allow, deny, narrow) = ("policy.allow", "policy.deny", "policy.narrow.allow");
    let limit = ("policy.limits", "5/1h workflows.*");
    for (settings, path, status) in [
        (&[(deny, "[]")][..], "/socket", 101),
        (&[(allow, "GET /socket")], "/socket", 403),
        (&[(allow, "* /chat/*")], CHAT, 403),
        (&[(deny, "secrets.*")], "/socket", 403),
        (
            &[(deny, "secrets.*"), (allow, "* *, WS /socket")],
            "/socket",
            101,
        ),
        (&[(deny, "WS *"), (allow, "WS /socket")], "/socket", 403),
        (
            &[(deny, "GET /socket"), (allow, "WS /socket")],
            "/socket",
            403,
        ),
        (&[(allow, "GET /chat/web/*/stream")], CHAT, 403),
        (&[(allow, "WS /chat/web/*/stream")], CHAT, 101),
        (&[(allow, "projects.*, * *")], RPC, 403),
        (&[(allow, "WS /api/rpc/*")], RPC, 101),
        (&[(deny, ONLY_A)], "/socket", 403),
        (&[(deny, "* * $subject=eve")], "/socket", 403),
        (&[limit], "/socket", 403),
        (&[limit, (allow, "* *")], "/socket", 403),
        (&[limit, (allow, "* *, WS /socket")], "/socket", 101),
        (&[limit, (allow, "WS /socket $subject=eve")], "/socket", 403),
        (&[limit, (narrow, "WS /socket")], "/socket", 403),
        (
            &[limit, (allow, "WS /socket"), (narrow, "* *")],
            "/socket",
            403,
        ),
        (
            &[
                limit,
                (allow, "WS /socket"),
                ("policy.narrow.deny", "secrets.*"),
            ],
            "/socket",
            403,
        ),
        (&[limit, ("policy.mode", "observe")], "/socket", 101),
    ] {
        let launch = settings
            .iter()
            .fold(world.proxy(), |launch, (key, value)| launch.set(key, value));
        let (proxy, before) = (launch.ready().await, world.upstream.call_count());
        let (_, reply) = open(&proxy, path, &[]).await;
        assert_eq!(reply.status, status, "{settings:?}");
        assert_eq!(world.upstream.call_count() > before, status == 101);
    }
}

#[tokio::test]
async fn a_ws_rule_is_about_nothing_else_and_the_refusal_names_it() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("policy.allow", "WS /socket, GET /chat/*")
        .ready()
        .await;
    for method in ["GET", "WS"] {
        proxy
            .call(method, "/socket", &[], "")
            .await
            .assert_error(403, "POLICY_DENIED");
    }
    let (_, refused) = open(&proxy, CHAT, &[]).await;
    assert_mentions(
        &refused.assert_error(403, "POLICY_DENIED"),
        &["WebSocket", "`WS /"],
    );

    // Neither of these is judged as a WebSocket, so neither may reach the upstream as one.
    for upgrade in ["h2c", "websocket, h2c"] {
        let headers = [UPGRADE[0], ("upgrade", upgrade)];
        proxy
            .call("GET", CHAT, &headers, "")
            .await
            .assert_status(200);
        assert_eq!(world.upstream.last_call().header("upgrade"), None);
    }
}

#[tokio::test]
async fn a_grant_must_name_ws_and_a_new_layer_cuts_one_that_it_would_not_admit() {
    let world = World::start();
    echo_at(&world, "/socket");
    let launch = with_folder(&world).set("users.mode", "optional");
    let (proxy, alice) = (launch.ready().await, jwt::for_subject("alice"));
    let open_under = async |fields: &[(&str, &str)]| {
        let handle = ask(&proxy, &alice, fields).await.handle();
        open(&proxy, "/socket", &[("Swirls-Subject-Token", &handle)]).await
    };
    for fields in [&[("allow", "GET /socket")], &[("allow", "* *")]] {
        open_under(fields)
            .await
            .1
            .assert_error(403, "POLICY_DENIED");
    }
    let (mut granted, accepted) = open_under(&[("allow", "WS /socket")]).await;
    accepted.assert_status(101);
    let (mut plain, _) = open(&proxy, "/socket", &[]).await;

    change(&proxy, || put(&launch, "a.toml", "allow = ['WS /socket']")).await;
    for app in [&mut granted, &mut plain] {
        app.send("ping").await;
        assert_eq!(app.exactly(4).await.unwrap(), b"ping");
    }
    change(&proxy, || put(&launch, "b.toml", "deny = ['secrets.*']")).await;
    assert_eq!(granted.until_closed().await, b"");
    assert_eq!(plain.until_closed().await, b"");
}
