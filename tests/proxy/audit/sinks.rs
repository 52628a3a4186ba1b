//! A sink that rotates, stalls or fills loses no call's line in silence.

use std::fs;

use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::task::JoinHandle;

use super::{columns, events, until_written};
use crate::grants::{REVOKE, ask, post_form, whoami};
use crate::support::check::assert_mentions;
use crate::support::{Launch, Proxy, World, eventually, jwt};
use crate::users::{call_as, required};

#[tokio::test]
async fn a_file_that_is_moved_removed_or_truncated_goes_on() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "audit.jsonl");
    let (live, old) = (launch.path("audit.jsonl"), launch.path("audit.jsonl.1"));
    let proxy = launch.ready().await;
    let only_call_on_file = async |path| {
        proxy.get(path).await.assert_status(200);
        until_written(&live, path).await;
        let calls = events(&fs::read_to_string(&live).unwrap(), "request");
        assert_eq!(calls.len(), 1, "{path}");
    };

    only_call_on_file("/first").await;
    fs::rename(&live, &old).unwrap();
    only_call_on_file("/moved").await;
    assert!(!fs::read_to_string(&old).unwrap().contains("/moved"));
    launch.write("audit.jsonl", "");
    only_call_on_file("/replaced").await;
    fs::remove_file(&live).unwrap();
    only_call_on_file("/removed").await;
    fs::write(&live, "").unwrap();
    only_call_on_file("/truncated").await;
    assert_eq!(proxy.metric("audit_dropped_total", &[]).await, 0.0);
}

/// A proxy whose trail goes to a pipe, and that pipe's other end.
async fn piped(launch: Launch) -> (Proxy, pipe::Receiver) {
    let fifo = launch.path("fifo");
    let owner = rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR;
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, owner).unwrap();
    let reader = pipe::OpenOptions::new().open_receiver(fifo).unwrap();
    let launch = launch.set("audit.output", "stdout");
    let launch = launch.set("max_connections", 1024);
    (launch.after_shell("exec >fifo").ready().await, reader)
}

fn read_all(mut reader: pipe::Receiver) -> JoinHandle<String> {
    tokio::spawn(async move {
        let mut trail = String::new();
        reader.read_to_string(&mut trail).await.unwrap();
        trail
    })
}

fn long_path() -> String {
    format!("/{}", "a".repeat(2000))
}

/// Calls until one is refused for the trail, and gives that refusal's message.
async fn call_until_refused(proxy: &Proxy, credential: &str) -> String {
    let bearer = format!("Bearer {credential}");
    for _ in 0..1000 {
        let headers = [("Authorization", &*bearer)];
        let reply = proxy.call("GET", &long_path(), &headers, "").await;
        if reply.status != 200 {
            return reply.assert_error(503, "AUDIT_UNAVAILABLE");
        }
    }
    panic!("no call was refused");
}

fn lost(trail: &str) -> u64 {
    let lines = events(trail, "lost");
    lines
        .iter()
        .map(|line| line["count"].as_u64().unwrap())
        .sum()
}

#[tokio::test]
async fn with_a_stalled_reader_no_call_or_grant_goes_unrecorded_and_a_host_can_still_revoke() {
    let world = World::start();
    let (mut proxy, reader) = piped(required(&world)).await;
    let alice = jwt::for_subject("alice");
    let handle = ask(&proxy, &alice, &[("limit", "1000 * *")]).await.handle();
    let other = ask(&proxy, &alice, &[]).await.handle();
    assert_mentions(&call_until_refused(&proxy, &handle).await, &["stalled"]);
    proxy.until_metric("audit_failing", &[], 1.0).await;
    let sent = world.upstream.call_count();
    let left = &whoami(&proxy, &handle).await.json()["limits"][0]["remaining"];
    assert_eq!(*left, 1000 - sent);

    let refused = ask(&proxy, &alice, &[]).await;
    assert_eq!(
        refused.header("swirls-proxy-error"),
        Some("AUDIT_UNAVAILABLE")
    );
    ask(&proxy, &alice, &[("grant", &handle)]).await.handle();
    let revoked = post_form(&proxy, REVOKE, &[("token", &other)]).await;
    assert_eq!(revoked.json()["revoked"], 1);
    assert!(proxy.status().await["audit"]["failing"].is_string());
    assert!(proxy.is_ready().await);

    let trail = read_all(reader);
    proxy.until_metric("audit_failing", &[], 0.0).await;
    call_as(&proxy, &handle).await.assert_status(200);
    assert_mentions(&proxy.stop().await.stderr, &["AUDIT_UNAVAILABLE"]);
    let trail = trail.await.unwrap();
    let mut calls = events(&trail, "request");
    calls.retain(|call| call["decision"] == "allowed" && call["exchange_id"].is_string());
    calls.retain(|call| call["method"] == "GET" || call["path"] == "/run");
    assert_eq!((calls.len(), lost(&trail)), (sent + 1, 0));
    let actions = columns(&events(&trail, "grant"), &["action"]);
    assert_eq!(
        actions,
        json!([["issued"], ["issued"], ["extended"], ["revoked"]])
    );
}

#[tokio::test]
async fn a_flood_of_refusals_loses_only_its_own_lines_and_the_trail_says_how_many() {
    let world = World::start();
    let launch = required(&world).set("audit.required", false);
    let (mut proxy, reader) = piped(launch.set("policy.deny", "GET /a*")).await;
    let [greedy, modest] =
        ["greedy", "modest"].map(|name| format!("Bearer {}", jwt::for_subject(name)));
    let mut app = proxy.connect().await;
    for (bearer, count) in [(&greedy, 400), (&modest, 20)] {
        let headers = [("Authorization", &**bearer)];
        app.call("GET", "/run", &headers, "")
            .await
            .assert_status(200);
        for _ in 0..count {
            assert_eq!(
                app.call("GET", &long_path(), &headers, "").await.status,
                403
            );
        }
        app.call("GET", "/run", &headers, "")
            .await
            .assert_status(200);
    }
    let trail = read_all(reader);
    proxy.stop().await;
    let trail = trail.await.unwrap();
    let calls = events(&trail, "request");
    let count = |subject, decision| {
        let is_its = |call: &&Value| call["subject"] == subject && call["decision"] == decision;
        calls.iter().filter(is_its).count() as u64
    };
    assert_eq!(
        [count("modest", "denied"), count("modest", "allowed")],
        [20, 2]
    );
    assert_eq!(count("greedy", "allowed"), 2);
    assert!(lost(&trail) > 0);
    assert_eq!(count("greedy", "denied") + lost(&trail), 400);
    assert!(events(&trail, "start").is_empty());
}

#[tokio::test]
async fn a_backlog_of_refusals_is_written_after_a_call_that_waits() {
    let world = World::start();
    let launch = world.proxy().set("audit.required", false);
    let (mut proxy, reader) = piped(launch.set("policy.deny", "GET /a*")).await;
    for _ in 0..200 {
        assert_eq!(proxy.get(&long_path()).await.status, 403);
    }
    proxy.get("/run").await.assert_status(200);
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
    let trail = read_all(reader);
    proxy.stop().await;
    let calls = events(&trail.await.unwrap(), "request");
    let place = calls.iter().position(|call| call["path"] == "/run");
    assert!(calls.len() == 201 && place < Some(100), "{place:?}");
}

#[tokio::test]
async fn a_full_disk_refuses_calls_and_loses_no_line_once_there_is_room() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "audit.jsonl");
    let (file, full) = (launch.path("audit.jsonl"), launch.path("full.jsonl"));
    // A limit on file size fails writes as a full disk does, and needs no privilege.
    let limited = launch.after_shell("trap '' XFSZ && ulimit -f 64");
    let mut proxy = limited.ready().await;
    assert_mentions(&call_until_refused(&proxy, "").await, &["too large"]);

    fs::rename(&file, &full).unwrap();
    eventually("room", async || proxy.get("/again").await.status == 200).await;
    assert_eq!(proxy.stop().await.code, Some(0));
    let trail = [full, file].map(|file| fs::read_to_string(file).unwrap());
    let whole = trail.iter().flat_map(|text| text.lines());
    let whole = whole.flat_map(serde_json::from_str::<Value>);
    let sent = whole.filter(|line| line["decision"] == "allowed");
    assert_eq!(sent.count(), world.upstream.call_count());
}

#[tokio::test]
async fn a_last_line_that_was_cut_spoils_no_other() {
    let world = World::start();
    let launch = world.proxy().set_file("audit.output", r#"{"event":"requ"#);
    launch.ready().await.stop().await;
    let trail = fs::read_to_string(launch.path("audit.output")).unwrap();
    assert_eq!(
        events(trail.split_once('\n').unwrap().1, "exchange").len(),
        1
    );
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_stops_the_start() {
    let world = World::start();
    for path in ["no/such/folder/audit.jsonl", "."] {
        let output = world.proxy().set("audit.output", path).run().await;
        assert_eq!(output.code, Some(2), "{output:?}");
        assert_mentions(&output.stderr, &["audit.output"]);
    }
    assert_eq!(world.auth.exchange_count(), 0);
}
