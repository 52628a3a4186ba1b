//! A connection that is dead, blocked or unwanted holds up no later call.

use http::Version;
use tokio::join;

use super::frames::{Server, goaway_saying, ok, status};
use crate::support::check::assert_mentions;
use crate::support::client::{head, request};
use crate::support::{World, noise, reply};

#[tokio::test]
async fn after_a_silent_drop_a_get_moves_a_post_fails_and_an_open_stream_waits() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let (mut dropped, mut streaming) = (server.accept().await, proxy.connect().await);
    streaming.send(head("GET", "/events", &[])).await;
    let (stream, _) = dropped.request().await;
    dropped.send(ok(stream)).await;
    streaming.head().await.assert_status(200);

    let (read, written, mut new) = join!(proxy.get("/read"), proxy.post("/run", "once"), async {
        let mut new = server.accept().await;
        new.echo().await;
        new
    });
    read.assert_status(200);
    let message = written.assert_error(502, "UPSTREAM_INTERRUPTED");
    assert_mentions(&message, &["fell silent", "may have run"]);
    let (next, ()) = join!(proxy.post("/run", "next"), new.echo());
    assert_eq!(next.text(), "next");

    dropped
        .send(super::frames::data(stream, b"still here"))
        .await;
    assert_eq!(streaming.chunk().await.unwrap().unwrap(), b"still here");
}

#[tokio::test]
async fn a_large_body_shares_its_connection_with_nobody_until_its_reply_begins() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let (mut first, mut queued) = (server.accept().await, proxy.connect().await);
    queued
        .send(request("POST", "/run", &[], &noise(40_000)))
        .await;
    first.request().await;
    let (reply, mut second) = join!(proxy.post("/run", "small"), async {
        let mut second = server.accept().await;
        second.echo().await;
        second
    });
    assert_eq!(reply.text(), "small");

    let mut streaming = proxy.connect().await;
    streaming.send(head("GET", "/events", &[])).await;
    second.request().await;
    let large = "x".repeat(40_000) + "end";
    let (reply, _idle) = join!(proxy.post("/run", &large), server.answer_over_http1("end"));
    reply.assert_status(200);
}

#[tokio::test]
async fn a_server_that_minds_pings_is_named_in_the_log() {
    let server = Server::start().await;
    let mut proxy = server.launch.clone().ready().await;
    let mut strict = server.accept().await;
    strict.send(goaway_saying(11, "too_many_pings")).await;
    assert_eq!(strict.try_request().await, None);
    let _next = server.accept().await;
    assert_mentions(
        &proxy.stop().await.stderr,
        &["too_many_pings", "five minutes"],
    );
}

#[tokio::test]
async fn a_421_retires_its_connection() {
    for (protocol, version) in [("auto", Version::HTTP_2), ("http1", Version::HTTP_11)] {
        let world = World::start();
        (world.upstream).on("/elsewhere", async |_| reply(421, &[], ""));
        let proxy = world
            .proxy()
            .set("upstream.protocol", protocol)
            .ready()
            .await;
        proxy.post("/elsewhere", "{}").await.assert_status(421);
        let misdirected = world.upstream.last_call();
        proxy.post("/run", "{}").await.assert_status(200);
        assert_eq!(misdirected.version, version);
        assert_ne!(
            misdirected.connection,
            world.upstream.last_call().connection
        );
    }
}

#[tokio::test]
async fn a_malformed_reply_names_the_way_round_it() {
    let server = Server::start().await;
    let proxy = server.launch.clone().ready().await;
    let mut peer = server.accept().await;
    let (reply, ()) = join!(proxy.post("/run", "{}"), async {
        let (stream, _) = peer.request().await;
        peer.send(status(stream, "2x0")).await;
    });
    let message = reply.assert_error(502, "UPSTREAM_INTERRUPTED");
    assert_mentions(&message, &["upstream.protocol", "may have run"]);
}
