//! Calls that share a connection do not wait for one another.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Version;

use super::frames::{Server, data, end, ok};
use crate::support::client::head;
use crate::support::{World, eventually, noise, reply};

#[tokio::test]
async fn stalled_downloads_hold_up_neither_a_stream_nor_a_call_and_lose_nothing() {
    const PIECES: usize = 256;
    let (world, sent) = (World::start(), Arc::new(AtomicUsize::new(0)));
    let (piece, counter) = (Bytes::from(noise(64 * 1024)), sent.clone());
    world.upstream.on("/large", move |_| {
        let counter = counter.clone();
        let pieces = stream::repeat(piece.clone())
            .take(PIECES)
            .map(move |piece| {
                counter.fetch_add(1, SeqCst);
                Ok::<_, std::io::Error>(piece)
            });
        ready(reply(200, &[], Body::from_stream(pieces)))
    });
    let feed = world.upstream.stream("/events", &[]);
    let proxy = world.proxy().ready().await;
    let mut events = proxy.connect().await;
    events.send(head("GET", "/events", &[])).await;
    events.head().await.assert_status(200);

    let mut stalled = Vec::new();
    for _ in 0..24 {
        let mut app = proxy.connect().await;
        app.send(head("GET", "/large", &[])).await;
        stalled.push(app);
    }
    eventually("the downloads to stall", async || {
        let before = sent.load(SeqCst);
        tokio::time::sleep(Duration::from_millis(300)).await;
        world.upstream.calls_to("/large").len() == 24 && sent.load(SeqCst) == before
    })
    .await;
    assert!(sent.load(SeqCst) < 24 * PIECES);

    feed.send(Ok("event".into())).await.unwrap();
    assert_eq!(events.chunk().await.unwrap().unwrap(), b"event");
    let whole = noise(64 * 1024).repeat(PIECES);
    assert!(proxy.get("/large").await.body == whole);
    assert!(stalled[0].reply().await.body == whole);
}

#[tokio::test]
async fn a_flood_of_the_smallest_frames_arrives_whole() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let mut peer = server.accept().await;
    let body = noise(200_000);
    let (reply, ()) = tokio::join!(proxy.get("/events"), async {
        let (stream, _) = peer.request().await;
        let frames = body.chunks(1).flat_map(|byte| data(stream, byte)).collect();
        peer.send([ok(stream), frames, end(stream)].concat()).await;
    });
    assert!(reply.body == body);
}

#[tokio::test]
async fn apps_that_hang_up_end_only_their_own_streams() {
    let world = World::start();
    world.upstream.on("/slow", |_| std::future::pending());
    let feed = world.upstream.stream("/events", &[]);
    let proxy = world.proxy().ready().await;
    let mut events = proxy.connect().await;
    events.send(head("GET", "/events", &[])).await;
    events.head().await.assert_status(200);
    // More than the server allows at once, so each must have been cancelled.
    for calls in 2..=300 {
        let mut app = proxy.connect().await;
        app.send(head("GET", "/slow", &[])).await;
        while world.upstream.call_count() < calls {
            tokio::task::yield_now().await;
        }
    }
    feed.send(Ok("event".into())).await.unwrap();
    assert_eq!(events.chunk().await.unwrap().unwrap(), b"event");
    assert_eq!(world.upstream.server.connections_accepted(), 1);
}

#[tokio::test]
async fn a_download_does_not_go_where_stalled_ones_have_taken_the_window() {
    let world = World::start();
    (world.upstream).on("/large", |_| ready(reply(200, &[], noise(4 << 20))));
    let proxy = world.proxy().ready().await;
    let version = async || {
        proxy.get("/small").await.assert_status(200);
        world.upstream.last_call().version
    };
    assert_eq!(version().await, Version::HTTP_2);
    let mut stalled = proxy.connect().await;
    stalled.send(head("GET", "/large", &[])).await;
    stalled.head().await.assert_status(200);
    eventually("HTTP/1.1", async || version().await == Version::HTTP_11).await;
    drop(stalled);
    eventually("HTTP/2", async || version().await == Version::HTTP_2).await;
}

/// A first piece of so many bytes, and no end.
fn unfinished(bytes: usize) -> Body {
    let first = stream::once(ready(Ok::<_, std::io::Error>(vec![0; bytes])));
    Body::from_stream(first.chain(stream::pending()))
}

#[tokio::test]
async fn no_get_joins_a_running_download_whether_or_not_its_length_is_told() {
    for (fields, bytes) in [(&[("content-length", "9000000")][..], 10), (&[], 3 << 19)] {
        let world = World::start();
        (world.upstream).on("/large", move |_| {
            ready(reply(200, fields, unfinished(bytes)))
        });
        (world.upstream).on("/quiet", |_| ready(reply(200, &[], unfinished(1))));
        let proxy = world.proxy().ready().await;
        let mut running = proxy.connect().await;
        running.send(head("GET", "/large", &[])).await;
        running.head().await.assert_status(200);
        running.exactly(bytes).await.unwrap();
        let download = world.upstream.last_call();
        assert_eq!(download.version, Version::HTTP_2);
        // Enough for their holder to be sent back to HTTP/2.
        let mut open = Vec::new();
        for _ in 0..20 {
            let mut app = proxy.connect().await;
            app.send(head("GET", "/quiet", &[])).await;
            app.head().await.assert_status(200);
            assert_ne!(world.upstream.last_call().connection, download.connection);
            open.push(app);
        }
        assert_eq!(world.upstream.last_call().version, Version::HTTP_2);
    }
}
