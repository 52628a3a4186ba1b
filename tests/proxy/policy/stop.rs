//! The stop file.

use std::fs;

use serde_json::json;

use super::{OpenCall, change, logged, run, run_as};
use crate::audit::{columns, events};
use crate::grants::ask;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::{Launch, World, jwt};

fn stoppable(world: &World) -> Launch {
    world.proxy().set("policy.stop_file", "stop")
}

#[tokio::test]
async fn a_stop_cuts_open_calls_and_refuses_everyone_until_it_is_lifted() {
    let world = World::start();
    let launch = stoppable(&world)
        .set("users.mode", "optional")
        .set("audit.output", "stdout");
    let mut proxy = launch.set("policy.mode", "observe").ready().await;
    let (launch, alice) = (stoppable(&world), jwt::for_subject("alice"));
    let handle = ask(&proxy, &alice, &[]).await.handle();
    let mut stream = OpenCall::start(&world, &proxy, "/stream", &[], "").await;

    let policy = change(&proxy, || {
        _ = launch.write("stop", "incident 42\nprivate notes")
    })
    .await;
    stream.assert_cut().await;
    assert_eq!(policy["stopped"], "incident 42");
    let message = run(&proxy, "wf_a").await.assert_error(403, "POLICY_DENIED");
    assert!(message.contains("incident 42") && !message.contains("private"));
    for credential in [&alice, &handle, "spg_unknown", "not a JWT"] {
        run_as(&proxy, credential, json!({}))
            .await
            .assert_error(403, "POLICY_DENIED");
    }
    let refused = ask(&proxy, &alice, &[]).await;
    assert_eq!(
        (refused.status, refused.header("swirls-proxy-error")),
        (403, Some("POLICY_DENIED"))
    );
    assert_eq!(proxy.metric("stopped", &[]).await, 1.0);
    logged(&proxy, "WARN", "incident 42").await;
    for probe in ["/startupz", "/livez", "/readyz"] {
        proxy.admin.get(probe).await.assert_status(200);
    }
    assert_eq!(world.upstream.call_count(), 1);

    change(&proxy, || fs::write(launch.path("stop"), "").unwrap()).await;
    assert_eq!(run_as(&proxy, &handle, json!({})).await.subject(), "alice");
    assert_eq!(proxy.metric("stopped", &[]).await, 0.0);
    let changes = events(&proxy.stop().await.stdout, "policy");
    assert_eq!(
        columns(&changes, &["stopped"]),
        json!([["incident 42"], [null]])
    );
}

#[tokio::test]
async fn whatever_the_file_holds_stops_a_proxy_from_its_start() {
    let world = World::start();
    let launch = stoppable(&world);
    let utf16: Vec<u8> = "\u{feff}halt\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (contents, reason) in [
        (&b"\n"[..], "no reason"),
        (&utf16, "stopped: halt."),
        (b"\xff\x1b[2Jred", "red"),
        (world.jwt.as_bytes(), "[redacted]"),
    ] {
        launch.write("stop", contents);
        let message = run(&*launch.ready().await, "wf_a")
            .await
            .assert_error(403, "POLICY_DENIED");
        assert_mentions(&message, &[reason]);
        assert_hides(&message, &[&*world.jwt, "\x1b"]);
    }
}

#[tokio::test]
async fn a_stop_file_that_cannot_be_read_is_a_stop() {
    let world = World::start();
    let launch = stoppable(&world);
    let (proxy, path) = (launch.ready().await, launch.path("stop"));
    change(&proxy, || fs::create_dir(&path).unwrap()).await;
    assert_mentions(
        &run(&proxy, "wf_a").await.assert_error(403, "POLICY_DENIED"),
        &["can't be read"],
    );
    change(&proxy, || fs::remove_dir(&path).unwrap()).await;
    run(&proxy, "wf_a").await.assert_status(200);
    change(&proxy, || {
        std::os::unix::fs::symlink("nowhere", &path).unwrap()
    })
    .await;
    run(&proxy, "wf_a").await.assert_error(403, "POLICY_DENIED");
}

#[tokio::test]
async fn a_stop_file_in_a_folder_that_is_not_there_is_refused() {
    let launch = World::start().proxy();
    let output = launch.set("policy.stop_file", "missing/stop").run().await;
    assert_eq!(output.code, Some(2));
    assert_mentions(
        &output.stderr,
        &["policy.stop_file", "folder does not exist"],
    );
}
