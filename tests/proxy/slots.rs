//! A connection holds its place, and its memory, only for as long as it needs them.

use std::future::pending;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::support::client::head;
use crate::support::{Connection, Proxy, World};

/// Sends until every buffer on the way to an upstream that never reads is full.
async fn stall_an_upload(world: &World, proxy: &Proxy) -> TcpStream {
    world.upstream.on_head("/deaf", async |_, request| {
        let _unread = request;
        pending().await
    });
    let mut app = TcpStream::connect(&proxy.address).await.unwrap();
    let head = head("POST", "/deaf", &[("Content-Length", "1000000000")]);
    app.write_all(head.as_bytes()).await.unwrap();
    let piece = vec![0; 64 * 1024];
    while timeout(Duration::from_secs(1), app.write_all(&piece))
        .await
        .is_ok()
    {}
    proxy.until_metric("requests_in_flight", &[], 1.0).await;
    app
}

#[tokio::test]
async fn a_reset_during_a_stalled_upload_frees_its_place() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let app = stall_an_upload(&world, &proxy).await;
    app.set_zero_linger().unwrap();
    drop(app);
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
}

#[tokio::test]
#[ignore = "it takes over a minute"]
async fn an_upload_that_nobody_reads_ends_after_a_minute() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let mut app = Connection::over(stall_an_upload(&world, &proxy).await);
    sleep(Duration::from_secs(50)).await;
    assert_eq!(proxy.metric("requests_in_flight", &[]).await, 1.0);
    let message = app.reply().await.assert_error(504, "UPSTREAM_TIMEOUT");
    assert!(message.contains("1m"), "{message}");
}

#[tokio::test]
async fn hanging_up_during_a_hanging_connect_frees_the_place() {
    let world = World::start();
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", silent.local_addr().unwrap());
    let launch = world.proxy().set("upstream.url", url);
    let proxy = launch.set("upstream.connect_timeout", "10m").ready().await;
    let mut app = proxy.connect().await;
    app.send(head("POST", "/run", &[("Content-Length", "2")]) + "{}")
        .await;
    proxy.until_metric("requests_in_flight", &[], 1.0).await;
    drop(app);
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
}

#[tokio::test]
async fn the_longest_idle_connection_makes_room_and_a_busy_one_never_does() {
    let world = World::start();
    let feed = world.upstream.stream("/events", &[]);
    let proxy = world.proxy().set("max_connections", 3).ready().await;
    let mut busy = proxy.connect().await;
    busy.send(head("GET", "/events", &[])).await;
    busy.head().await.assert_status(200);
    let [mut older, mut newer] = [proxy.connect().await, proxy.connect().await];
    for idle in [&mut older, &mut newer] {
        idle.call("GET", "/run", &[], "").await.assert_status(200);
    }
    proxy.get("/run").await.assert_status(200);
    assert_eq!(older.until_closed().await, b"");
    newer.call("GET", "/run", &[], "").await.assert_status(200);
    feed.send(Ok("still here".into())).await.unwrap();
    assert_eq!(busy.chunk().await.unwrap().unwrap(), b"still here");
}

#[tokio::test]
async fn blank_lines_between_calls_start_no_call() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let mut app = proxy.connect().await;
    app.call("POST", "/run", &[], "{}").await.assert_status(200);
    for blank in ["\r", "\n", "\r\n\r\n"] {
        app.send(blank).await;
        sleep(Duration::from_millis(50)).await;
    }
    // Past the time that a head has once it has begun.
    sleep(Duration::from_secs(11)).await;
    app.send("\n".to_owned() + &head("GET", "/run", &[])).await;
    app.reply().await.assert_status(200);
}

#[tokio::test]
async fn half_sent_heads_make_way_for_a_newer_one() {
    let world = World::start();
    let proxy = world.proxy().set("max_connections", 1024).ready().await;
    let large = head("GET", "/run", &[("X-Big", &"a".repeat(60 * 1024))]);
    let mut half_sent = Vec::new();
    for _ in 0..200 {
        let mut app = proxy.connect().await;
        app.send(large.trim_end()).await;
        half_sent.push(app);
    }
    let message = half_sent[0]
        .reply()
        .await
        .assert_error(503, "REQUEST_REFUSED");
    assert!(message.contains("memory"), "{message}");
    proxy.raw(&large).await.assert_status(200);
}
