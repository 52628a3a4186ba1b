//! A sink that rotates, stalls or fills never holds a call.

use std::fs;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::unix::pipe;

use super::{events, until_written};
use crate::support::check::assert_mentions;
use crate::support::{World, eventually, within};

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

#[tokio::test]
async fn a_stalled_reader_loses_counted_lines_and_no_call() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "stdout");
    let fifo = launch.path("fifo");
    let owner = rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR;
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, owner).unwrap();
    let mut reader = BufReader::new(pipe::OpenOptions::new().open_receiver(fifo).unwrap());
    let mut proxy = launch.after_shell("exec >fifo").ready().await;

    let long_path = format!("/{}", "a".repeat(30_000));
    for _ in 0..200 {
        assert_eq!(proxy.get(&long_path).await.subject(), "workload");
    }
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
    let lost = proxy.metric("audit_dropped_total", &[]).await as usize;
    assert!(lost > 0);

    let mut trail = String::new();
    // One line is the exchange's.
    for _ in 0..=200 - lost {
        let line = within("a queued line", reader.read_line(&mut trail));
        line.await.unwrap();
    }
    proxy.stop().await;
    reader.read_to_string(&mut trail).await.unwrap();
    assert_eq!(events(&trail, "request").len() + lost, 200);
}

#[tokio::test]
async fn a_full_disk_loses_counted_lines_and_writing_resumes_when_there_is_room() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "audit.jsonl");
    let file = launch.path("audit.jsonl");
    // A limit on file size fails writes as a full disk does, and needs no privilege.
    let limited = launch.after_shell("trap '' XFSZ && ulimit -f 16");
    let mut proxy = limited.ready().await;
    eventually("lines to be lost", async || {
        assert_eq!(proxy.get("/filler").await.subject(), "workload");
        let long_path = format!("/{}", "a".repeat(3000));
        assert_eq!(proxy.get(&long_path).await.subject(), "workload");
        proxy.metric("audit_dropped_total", &[]).await > 0.0
    })
    .await;
    assert!(proxy.is_ready().await);

    fs::remove_file(&file).unwrap();
    proxy.get("/afterwards").await.assert_status(200);
    assert_eq!(proxy.stop().await.code, Some(0));
    let trail = fs::read_to_string(file).unwrap();
    assert_eq!(
        events(trail.trim(), "request").pop().unwrap()["path"],
        "/afterwards"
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
