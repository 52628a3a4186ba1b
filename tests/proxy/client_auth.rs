//! Token endpoints that want the proxy to authenticate as a client.

use std::future::ready;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, jwt};
use crate::users::call_as;

const SECRET: &str = "client-secret-0123456789";

fn basic(secret: &str) -> String {
    format!("Basic {}", STANDARD.encode(format!("sidecar:{secret}")))
}

fn client(world: &World) -> Launch {
    let launch = world.proxy().set("exchange.client_id", "sidecar");
    launch.set_file("exchange.client_secret_file", SECRET)
}

#[tokio::test]
async fn a_users_exchange_has_the_same_fields_and_the_secret_of_the_moment() {
    let world = World::start();
    let launch = client(&world).set("users.mode", "optional");
    let proxy = launch.clone().set("exchange.scope", "a b").ready().await;
    launch.write("exchange.client_secret_file", "rotated\n");
    let alice = jwt::for_subject("alice");
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");

    let exchanges = world.auth.exchanges();
    assert_eq!(exchanges.len(), 2);
    for (sent, secret) in exchanges.iter().zip([SECRET, "rotated"]) {
        assert_eq!(sent.headers["authorization"], basic(secret));
        assert_eq!(sent.form["scope"], "a b");
        assert!(!sent.form.contains_key("client_secret"));
    }
}

#[tokio::test]
async fn a_refused_secret_is_never_shown() {
    let world = World::start();
    world.auth.on_exchange(|sent| {
        let echo = format!("{SECRET} in {:?}", sent.headers["authorization"]);
        let error = json!({ "error": "invalid_client", "error_description": echo });
        ready(Some(json_reply(401, error)))
    });
    let mut proxy = client(&world).set("log.level", "trace").start().await;
    let message = proxy.get("/").await.assert_error(502, "EXCHANGE_REJECTED");
    assert_mentions(&message, &["invalid_client", "exchange.client_"]);
    let shown = message + &proxy.stop().await.stderr;
    assert_hides(&shown, &[SECRET, &basic(SECRET)["Basic ".len()..]]);
}

#[tokio::test]
async fn with_the_secret_missing_nothing_is_sent() {
    let world = World::start();
    let launch = client(&world).set("exchange.client_secret_file", "missing");
    let reply = launch.start().await.get("/").await;
    let message = reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
    assert_mentions(&message, &["exchange.client_secret_file"]);
    assert_eq!(world.auth.exchange_count(), 0);
}
