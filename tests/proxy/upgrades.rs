//! A `WS` rule admits an upgrade, and nothing else that a server may answer.

use std::future::ready;

use crate::grants::ask;
use crate::policy::{change, put, with_folder};
use crate::support::check::assert_hides;
use crate::support::client::{head, request};
use crate::support::{World, jwt, reply};

const UPGRADE: &[(&str, &str)] = &[("connection", "Upgrade"), ("upgrade", "WebSocket")];

#[tokio::test]
async fn a_server_that_ignores_the_upgrade_shows_nothing_of_its_page() {
    let world = World::start();
    let launch = world
        .proxy()
        .set("users.mode", "optional")
        .set("users.issuers", "*");
    let open = launch.ready().await;
    let bound = launch.set("policy.allow", "WS /*").ready().await;
    let granted = ask(&open, &jwt::for_subject("alice"), &[("allow", "WS /*")]).await;
    let handle = granted.handle();
    let under_grant = [UPGRADE, &[("Swirls-Subject-Token", &handle)]].concat();
    for (status, seen, code) in [
        (200, 403, "POLICY_DENIED"),
        (206, 403, "POLICY_DENIED"),
        (302, 403, "POLICY_DENIED"),
        (401, 401, "REQUEST_REFUSED"),
        (404, 404, "REQUEST_REFUSED"),
        (500, 500, "REQUEST_REFUSED"),
    ] {
        let page = move |_| ready(reply(status, &[("location", "/classified")], "classified"));
        world.upstream.on("/private", page);
        for (proxy, headers) in [(&bound, UPGRADE), (&open, &under_grant)] {
            let refused = proxy.call("GET", "/private", headers, "").await;
            assert_hides(&refused.assert_error(seen, code), &["classified"]);
            assert_eq!(refused.header("location"), None);
        }
        let relayed = open.call("GET", "/private", UPGRADE, "").await;
        assert_eq!(relayed.assert_status(status).text(), "classified");
    }
}

#[tokio::test]
async fn what_only_resembles_an_upgrade_is_not_sent() {
    let world = World::start();
    let proxy = world.proxy().set("policy.allow", "WS /*").ready().await;
    let chunked = [UPGRADE, &[("Transfer-Encoding", "chunked")]].concat();
    let two_headers = [("upgrade", "h2c"), UPGRADE[1]];
    for call in [
        request("POST", "/private", UPGRADE, b""),
        request("GET", "/private", UPGRADE, b"body"),
        request("GET", "/private", &[("upgrade", "websocket, h2c")], b""),
        request("GET", "/private", &two_headers, b""),
        (head("GET", "/private", &chunked) + "0\r\n\r\n").into(),
        head("GET", "/private", UPGRADE)
            .replace("HTTP/1.1", "HTTP/1.0")
            .into(),
    ] {
        proxy.raw(call).await.assert_error(403, "POLICY_DENIED");
    }
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn a_new_ws_rule_does_not_keep_a_plain_reply_open() {
    let world = World::start();
    let _feed = world.upstream.stream("/private", &[]);
    let launch = with_folder(&world);
    let proxy = launch.ready().await;
    let mut app = proxy.connect().await;
    app.send(head("GET", "/private", UPGRADE)).await;
    app.head().await.assert_status(200);
    change(&proxy, || put(&launch, "a.toml", "allow = ['WS /*']")).await;
    assert_eq!(app.until_closed().await, b"");
}
