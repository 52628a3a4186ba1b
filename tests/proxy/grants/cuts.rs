//! What becomes of a grant's open calls when it expires or is revoked.

use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use hyper_util::rt::TokioIo;

use super::*;
use crate::support::check::assert_mentions;
use crate::support::client::{chunk, head};
use crate::support::server::Feed;
use crate::support::{Connection, Gate, reply, within};

const UPGRADE: [(&str, &str); 2] = [("connection", "Upgrade"), ("upgrade", "websocket")];
const BRIEF: Fields<'_> = &[
    ("allow", "* *"),
    ("allow", "WS /socket"),
    ("expires_in", "3"),
];
const LASTING: Fields<'_> = BRIEF.split_at(2).0;

/// Sends a call's head.
async fn begin(
    proxy: &Client,
    handle: &str,
    [method, path]: [&str; 2],
    more: Fields<'_>,
) -> Connection {
    let mut app = proxy.connect().await;
    let headers = [&[("Swirls-Subject-Token", handle)], more].concat();
    app.send(head(method, path, &headers)).await;
    app
}

async fn open_socket(world: &World, proxy: &Client, handle: &str) -> Connection {
    world.upstream.on_head("/socket", async |_, request| {
        tokio::spawn(async {
            let socket = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
            let (mut reader, mut writer) = tokio::io::split(socket);
            let _ = tokio::io::copy(&mut reader, &mut writer).await;
        });
        reply(101, &UPGRADE, "")
    });
    let mut app = begin(proxy, handle, ["GET", "/socket"], &UPGRADE).await;
    app.head().await.assert_status(101);
    assert_echoes(&mut app).await;
    app
}

async fn assert_echoes(socket: &mut Connection) {
    socket.send("ping").await;
    assert_eq!(socket.exactly(4).await.unwrap(), b"ping");
}

async fn open_upload(world: &World, proxy: &Client, handle: &str) -> Connection {
    let connections = world.upstream.server.connections_accepted();
    let chunked = [("Transfer-Encoding", "chunked")];
    let mut app = begin(proxy, handle, ["POST", "/upload"], &chunked).await;
    app.send(chunk(b"the first half")).await;
    eventually("the upload to begin", async || {
        world.upstream.server.connections_accepted() > connections
    })
    .await;
    app
}

struct Stream(Feed, Connection);

impl Stream {
    async fn open(world: &World, proxy: &Client, handle: &str) -> Self {
        let feed = world.upstream.stream("/events", &[]);
        let mut app = begin(proxy, handle, ["GET", "/events"], &[]).await;
        app.head().await.assert_status(200);
        Self(feed, app)
    }

    async fn assert_flows(&mut self) {
        self.0.send(Ok("event".into())).await.unwrap();
        assert_eq!(self.1.chunk().await.unwrap().unwrap(), b"event");
    }

    async fn assert_cut(mut self) {
        assert!(self.1.chunk().await.is_err(), "it went on, or looked whole");
        within("the upstream to be left", self.0.closed()).await;
    }
}

#[tokio::test]
async fn expiry_cuts_websockets_and_uploads_and_only_a_revocation_a_streaming_reply() {
    let (world, proxy) = start().await;
    let handle = grant(&proxy, "alice", BRIEF).await;
    let mut socket = open_socket(&world, &proxy, &handle).await;
    let mut stream = Stream::open(&world, &proxy, &handle).await;
    let mut upload = open_upload(&world, &proxy, &handle).await;

    assert_eq!(socket.until_closed().await, b"");
    upload.reply().await.assert_error(401, "GRANT_ENDED");
    upload.send(chunk(b"")).await;
    whoami(&proxy, &handle)
        .await
        .assert_error(401, "GRANT_ENDED");
    stream.assert_flows().await;

    assert_eq!(revoke(&proxy, &[("token", &handle)]).await, 1);
    stream.assert_cut().await;
    assert!(world.upstream.calls_to("/upload").is_empty());
}

#[tokio::test]
async fn a_revocation_cuts_a_flood_of_tiny_chunks() {
    let (world, server) = (World::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("http://{}", server.local_addr().unwrap());
    // On a thread of its own, so that the proxy always has more to read.
    std::thread::spawn(move || {
        let (mut socket, flood) = (server.accept().unwrap().0, chunk(&[b'x'; 16]).repeat(4096));
        _ = socket.write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n");
        while socket.write_all(&flood).is_ok() {}
    });
    let proxy = required(&world).set("upstream.url", url).ready().await;
    let handle = grant(&proxy, "alice", LASTING).await;
    let mut app = begin(&proxy, &handle, ["GET", "/events"], &[]).await;
    app.head().await.assert_status(200);

    let form = [("token", &*handle)];
    tokio::select! {
        revoked = revoke(&proxy, &form) => assert_eq!(revoked, 1),
        _ = app.until_closed() => {}
    }
    let late = app.until_closed().await.len();
    assert!(late < 1 << 20, "{late} more bytes came");
}

#[tokio::test]
async fn a_revocation_cuts_every_open_call_of_its_grant_and_none_of_another() {
    for by_jwt in [false, true] {
        let (world, proxy) = start().await;
        let (handle, bobs) = (
            grant(&proxy, "alice", LASTING).await,
            grant(&proxy, "bob", LASTING).await,
        );
        let mut socket = open_socket(&world, &proxy, &handle).await;
        let stream = Stream::open(&world, &proxy, &handle).await;
        let mut upload = open_upload(&world, &proxy, &handle).await;
        let mut bobs_socket = open_socket(&world, &proxy, &bobs).await;
        let never = Gate::default();
        world
            .upstream
            .on("/slow", move |_| never.then(reply(200, &[], "")));
        let mut waiting = begin(&proxy, &handle, ["POST", "/slow"], &[]).await;
        eventually("the call", async || {
            world.upstream.calls_to("/slow").len() == 1
        })
        .await;

        let token = if by_jwt {
            jwt::for_subject("alice")
        } else {
            handle
        };
        assert_eq!(revoke(&proxy, &[("token", &token)]).await, 1);
        assert_eq!(socket.until_closed().await, b"");
        stream.assert_cut().await;
        for call in [&mut upload, &mut waiting] {
            let message = call.reply().await.assert_error(401, "GRANT_ENDED");
            assert_mentions(&message, &["may have run"]);
        }
        assert_echoes(&mut bobs_socket).await;
    }
}

#[tokio::test]
async fn a_reply_that_never_pauses_is_cut_too() {
    let (world, proxy) = start().await;
    let handle = grant(&proxy, "alice", &[]).await;
    let Stream(feed, mut app) = Stream::open(&world, &proxy, &handle).await;
    let pieces = AtomicUsize::new(0);
    tokio::join!(
        async { while feed.send(Ok(Bytes::from_static(&[0; 65536]))).await.is_ok() {} },
        within("the cut", async {
            while let Ok(piece) = app.chunk().await {
                pieces.fetch_add(piece.map(|_| 1).unwrap(), SeqCst);
            }
        }),
        async {
            eventually("the flood", async || pieces.load(SeqCst) > 100).await;
            assert_eq!(revoke(&proxy, &[("token", &handle)]).await, 1);
        },
    );
}

#[tokio::test]
async fn an_extension_keeps_websockets_and_uploads_open() {
    let (world, proxy) = start().await;
    let (handle, witness) = (
        grant(&proxy, "alice", BRIEF).await,
        grant(&proxy, "alice", BRIEF).await,
    );
    let mut socket = open_socket(&world, &proxy, &handle).await;
    let mut upload = open_upload(&world, &proxy, &handle).await;
    grant(&proxy, "alice", &[("grant", &handle)]).await;

    until_ended(&proxy, &witness).await;
    assert_echoes(&mut socket).await;
    upload.send(chunk(b"")).await;
    assert_eq!(upload.reply().await.subject(), "alice");

    // The new life counts from now, even if it is the shorter.
    grant(&proxy, "alice", &[("grant", &handle), ("expires_in", "1")]).await;
    assert_eq!(socket.until_closed().await, b"");
}

#[tokio::test]
async fn only_a_ws_rule_lets_a_grant_open_a_websocket() {
    let (world, proxy) = start().await;
    for terms in [&[][..], &[("allow", "* *")], &[("allow", "GET /socket")]] {
        let handle = grant(&proxy, "alice", terms).await;
        let mut app = begin(&proxy, &handle, ["GET", "/socket"], &UPGRADE).await;
        assert_mentions(
            &app.reply().await.assert_error(403, "POLICY_DENIED"),
            &["WS"],
        );
    }
    assert_eq!(world.upstream.call_count(), 0);
}
