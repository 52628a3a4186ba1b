//! What the kernel holds for the proxy's sockets is bounded too.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::{pending, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

use crate::support::client::head;
use crate::support::{Connection, Proxy, World, eventually, noise, reply};

const KIB: usize = 1024;
const LARGE: usize = 8 * KIB * KIB;

/// The bytes in the proxy's sockets, open or closed, to the app and to the upstream.
fn queued(world: &World, proxy: &Proxy) -> usize {
    let hex = |text: &str| usize::from_str_radix(text, 16).unwrap();
    let port = |address: &str| address.rsplit(':').next().unwrap().to_owned();
    let is_at = |end: &str, address: &str| hex(&port(end)).to_string() == port(address);
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = (table.lines().skip(1)).map(|row| row.split_whitespace().collect::<Vec<_>>());
    // While other tests open and close sockets, the kernel may list one twice.
    let rows = BTreeMap::from_iter(rows.map(|row| ((row[1], row[2]), row))).into_values();
    rows.filter(|row| is_at(row[1], &proxy.address) || is_at(row[2], &world.upstream.url()))
        .map(|row| row[4].split(':').map(hex).sum::<usize>())
        .sum()
}

async fn once_stalled(world: &World, proxy: &Proxy, calls: usize) -> usize {
    eventually("the transfers to stall", async || {
        let before = queued(world, proxy);
        sleep(Duration::from_millis(300)).await;
        world.upstream.call_count() == calls && queued(world, proxy) == before
    })
    .await;
    queued(world, proxy)
}

async fn start(proxy: &Proxy, calls: usize, head: String) -> Vec<Connection> {
    let start = async |_| {
        let mut app = proxy.connect().await;
        app.send(&head).await;
        app
    };
    join_all((0..calls).map(start)).await
}

#[tokio::test]
async fn unread_downloads_hold_little_and_lose_nothing() {
    const CALLS: usize = 200;
    let (world, whole) = (World::offering(&["http/1.1"]), Bytes::from(noise(LARGE)));
    let body = whole.clone();
    (world.upstream).on("/large", move |_| ready(reply(200, &[], body.clone())));
    let proxy = world.proxy().set("max_connections", 1024).ready().await;
    let get = head("GET", "/large", &[("Connection", "close")]);
    let mut apps = start(&proxy, CALLS, get).await;
    // The budgets for sockets and transfers, and each call's own.
    let limit = (14 + 4) * KIB * KIB + CALLS * 32 * KIB;
    let held = once_stalled(&world, &proxy, CALLS).await;
    assert!((1..limit).contains(&held), "{held}");
    for app in [0, CALLS - 1] {
        assert!(apps[app].reply().await.body == whole);
    }
}

#[tokio::test]
async fn stalled_uploads_hold_little_and_leave_nothing_when_they_are_given_up() {
    const CALLS: usize = 20;
    let world = World::offering(&["http/1.1"]);
    world
        .upstream
        .on_head("/stall", async |_, _unread| pending().await);
    let proxy = world.proxy().set("upstream.response_timeout", "4s");
    let proxy = proxy.ready().await;
    let put = head("PUT", "/stall", &[("Content-Length", &LARGE.to_string())]);
    let (mut apps, body) = (start(&proxy, CALLS, put).await, noise(LARGE));
    let uploads = apps.iter_mut().map(|app| app.stream.write_all(&body));
    _ = timeout(Duration::from_secs(1), join_all(uploads)).await;
    let held = once_stalled(&world, &proxy, CALLS).await;
    assert!((1..CALLS * 384 * KIB).contains(&held), "{held}");
    drop(apps);
    let is_empty = async || queued(&world, &proxy) < CALLS * 4 * KIB;
    eventually("the sockets to empty", is_empty).await;
}

#[tokio::test]
async fn a_reply_that_is_cut_leaves_nothing_unsent_behind() {
    let world = World::start();
    // The app's own buffer may grow to take all of one that ends.
    let endless = || stream::repeat(&[0u8; 64 * KIB][..]).map(Ok::<_, Infallible>);
    (world.upstream).on("/large", move |_| {
        ready(reply(200, &[], Body::from_stream(endless())))
    });
    let launch = world.proxy().set("policy.stop_file", "stop");
    let proxy = launch.ready().await;
    let mut app = start(&proxy, 1, head("GET", "/large", &[])).await.remove(0);
    app.exactly(2 * KIB * KIB).await.unwrap();
    let is_stalled = async || once_stalled(&world, &proxy, 1).await > 4 * KIB;
    eventually("unsent bytes", is_stalled).await;
    launch.write("stop", "incident");
    let is_empty = async || queued(&world, &proxy) < 4 * KIB;
    eventually("the sockets to empty", is_empty).await;
}
