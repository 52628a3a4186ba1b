//! Each documented limit admits what is below it and quickly refuses what is above.

use std::fs::File;
use std::future::ready;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::support::client::head;
use crate::support::{Server, World, eventually, jwt, reply};

const KIB: usize = 1024;

#[tokio::test]
async fn a_request_head_may_have_64_kib_and_256_headers() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let sized = |size: usize| {
        let padding = size - head("GET", "/run", &[("X-Big", "")]).len();
        head("GET", "/run", &[("X-Big", &"a".repeat(padding))])
    };
    // `Host` is one of them.
    let counted = |count: usize| head("GET", "/run", &vec![("X-Many", "1"); count - 1]);

    for request in [sized(64 * KIB), counted(256)] {
        proxy.raw(request).await.assert_status(200);
    }
    let endless = sized(1024 * KIB).trim_end().to_owned();
    let long_target = head("GET", &"/a".repeat(40 * KIB), &[]);
    for request in [
        sized(64 * KIB + 1),
        sized(1024 * KIB),
        endless,
        long_target,
        counted(257),
    ] {
        proxy
            .raw(request)
            .await
            .assert_error(431, "REQUEST_REFUSED");
    }
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn thousands_of_idle_and_dribbling_connections_stop_nothing() {
    const LIMIT: usize = 2000;
    let world = World::start();
    world.auth.set_life(2);
    let proxy = world.proxy().set("max_connections", LIMIT).ready().await;
    let mut app = proxy.connect().await;
    app.call("GET", "/run", &[], "").await.assert_status(200);
    let mut crowd = Vec::new();
    for _ in 1..LIMIT {
        crowd.push(proxy.connect().await);
    }

    app.call("GET", "/run", &[], "").await.assert_status(200);
    proxy.get("/run").await.assert_status(200);
    crowd
        .remove(0)
        .reply()
        .await
        .assert_error(503, "REQUEST_REFUSED");
    proxy.admin.get("/livez").await.assert_status(200);
    let exchanges = world.auth.exchange_count();

    // Each byte comes in good time, but the head as a whole never does.
    let dribblers = crowd.drain(..100).map(async |connection| {
        let (mut reader, mut writer) = connection.split();
        writer.send("GET /run HTTP/1.1\r\nX-Slow: ").await;
        let dribble = async {
            loop {
                sleep(Duration::from_millis(1500)).await;
                writer.send("a").await;
            }
        };
        tokio::select! {
            reply = reader.reply() => reply.assert_error(408, "REQUEST_REFUSED"),
            never = dribble => never,
        }
    });
    join_all(dribblers).await;

    assert!(world.auth.exchange_count() > exchanges + 1);
    eventually("a free place", async || {
        proxy.get("/run").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_jwt_may_have_32_kib() {
    let world = World::start();
    // Base64 makes it a third larger.
    let with_claim = |size| jwt::mint(json!({ "groups": "g".repeat(size) }));
    world.write_jwt(with_claim(23 * KIB));
    world
        .proxy()
        .start()
        .await
        .get("/run")
        .await
        .assert_status(200);

    world.write_jwt(with_claim(25 * KIB));
    let message = world
        .proxy()
        .start()
        .await
        .get("/run")
        .await
        .assert_error(503, "SOURCE_UNAVAILABLE");
    assert!(message.contains("32 KiB"), "{message}");
}

#[tokio::test]
async fn a_huge_or_endless_token_file_is_refused() {
    let world = World::start();
    File::create(world.jwt_path())
        .unwrap()
        .set_len(100_000_000)
        .unwrap();
    for (launch, clue) in [
        (world.proxy(), "128 KiB"),
        (
            world.proxy().set("source.path", "/dev/zero"),
            "not a regular file",
        ),
    ] {
        let message = launch
            .start()
            .await
            .get("/run")
            .await
            .assert_error(503, "SOURCE_UNAVAILABLE");
        assert!(message.contains(clue), "{message}");
    }
}

#[tokio::test]
async fn an_endless_reply_from_outside_is_refused() {
    fn endless() -> axum::response::Response {
        let piece = || std::io::Result::Ok(Bytes::from_static(&[b' '; 16 * KIB]));
        reply(
            200,
            &[],
            Body::from_stream(futures_util::stream::repeat_with(piece)),
        )
    }
    join_all(["source", "discovery", "exchange"].map(async |step| {
        let world = World::start();
        let source = Server::start(None, |_| ready(endless()));
        let (mut launch, mut code) = (world.proxy(), "EXCHANGE_UNAVAILABLE");
        match step {
            "discovery" => world.auth.on_discovery(|_| ready(Some(endless()))),
            "exchange" => world.auth.on_exchange(|_| ready(Some(endless()))),
            _ => {
                launch = launch.unset("source.path").set("source.url", source.url());
                code = "SOURCE_UNAVAILABLE";
            }
        }
        let message = launch
            .start()
            .await
            .get("/run")
            .await
            .assert_error(503, code);
        assert!(message.contains("256 KiB"), "{step}: {message}");
    }))
    .await;
}

#[tokio::test]
async fn a_config_file_may_have_one_mebibyte() {
    let world = World::start();
    let with_comment = |size: usize| {
        let setting = "drain_delay = 0\n";
        let config = setting.to_owned() + &"#".repeat(size - setting.len());
        let path = world.proxy().write("proxy.toml", config);
        world.proxy().args(&["--config", &path])
    };
    with_comment(1024 * KIB).ready().await;
    let output = with_comment(1024 * KIB + 1).run().await;
    assert_eq!(output.code, Some(2));
    assert!(output.stderr.contains("1024 KiB"), "{output:?}");
}
