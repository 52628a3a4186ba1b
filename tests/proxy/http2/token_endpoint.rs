//! The connection that is kept ready for users' exchanges.

use crate::support::calls::call_as;
use crate::support::{World, eventually, jwt};

async fn until_open(world: &World, connections: usize) {
    let is_so = async || world.auth.server.connections_open() == connections;
    eventually("the token endpoint's connections", is_so).await;
}

fn for_users(world: &World) -> crate::support::Launch {
    let launch = world.proxy().set("users.mode", "required");
    (launch.unset("source.path")).set("exchange.token_url", world.auth.token_url())
}

#[tokio::test]
async fn users_exchanges_take_the_ready_connection_which_is_replaced_when_it_ends() {
    let world = World::both_offering(&["h2", "http/1.1"]);
    let proxy = for_users(&world).ready().await;
    for round in 0..2 {
        until_open(&world, 1).await;
        // Until its handshake has ended, an exchange goes over HTTP/1.1, and so has a `Host`.
        let is_over_http2 = async || {
            let user = format!("{round}-{}", world.auth.exchange_count());
            assert_eq!(
                call_as(&proxy, &jwt::for_subject(&user)).await.subject(),
                user
            );
            !(world.auth.exchanges().pop().unwrap().headers).contains_key("host")
        };
        eventually("an exchange over HTTP/2", is_over_http2).await;
        let accepted = world.auth.server.connections_accepted();
        assert!(is_over_http2().await && is_over_http2().await);
        assert_eq!(world.auth.server.connections_accepted(), accepted);
        if round == 0 {
            world.auth.server.go_down().await;
            world.auth.server.come_up();
        }
    }
    let last = world.auth.exchanges().pop().unwrap();
    let agent = &last.headers["user-agent"];
    assert!(agent.to_str().unwrap().starts_with("swirls-proxy/"));
    world.auth.answer_with(400, r#"{"error":"invalid_grant"}"#);
    let refusal = call_as(&proxy, &jwt::for_subject("mallory")).await;
    assert!(
        refusal
            .assert_error(401, "USER_TOKEN_REJECTED")
            .contains("invalid_grant")
    );
}

#[tokio::test]
async fn it_closes_when_keep_warm_is_over_and_any_call_brings_it_back() {
    let world = World::both_offering(&["h2", "http/1.1"]);
    let proxy = for_users(&world)
        .set("upstream.keep_warm", "3s")
        .ready()
        .await;
    let alice = jwt::for_subject("alice");
    until_open(&world, 1).await;
    call_as(&proxy, &alice).await.assert_status(200);
    until_open(&world, 0).await;
    call_as(&proxy, &alice).await.assert_status(200);
    until_open(&world, 1).await;
    assert_eq!(world.auth.exchange_count(), 1);
}
