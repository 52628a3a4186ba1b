//! What a change of policy does to calls that have already begun.

use std::future::pending;

use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use super::{NEVER_X, ONLY_A, OpenCall, RUN, change, envelope, put, run, run_as, with_folder};
use crate::audit::{columns, events};
use crate::support::check::assert_mentions;
use crate::support::client::request;
use crate::support::token_endpoint::JSON;
use crate::support::{Ca, Gate, World, eventually, jwt};

#[tokio::test]
async fn only_the_open_calls_that_the_new_rules_deny_are_cut() {
    let world = World::start();
    let launch = with_folder(&world)
        .set("users.mode", "optional")
        .set("audit.output", "stdout");
    let mut proxy = launch.ready().await;
    let eve = jwt::for_subject("eve");
    let open = async |path, headers: &[(&str, &str)], body| {
        OpenCall::start(&world, &proxy, path, headers, body).await
    };
    let mut kept = open("/chat/kept", &[], r#"{"agent":"good"}"#).await;
    let mut denied = [
        open("/by-path", &[], "").await,
        open("/by-subject", &[("Swirls-Subject-Token", &eve)], "").await,
        open("/chat/by-body", &[], r#"{"agent":"bad"}"#).await,
    ];
    let rules = ["* /by-path", "* * $subject=eve", "* /chat/* agent=bad"];
    change(&proxy, || {
        put(
            &launch,
            "a.yaml",
            json!({ "deny": rules, "mode": "observe" }).to_string(),
        )
    })
    .await;
    for call in &mut denied {
        call.assert_alive().await;
    }
    change(&proxy, || {
        put(
            &launch,
            "a.yaml",
            json!({ "deny": rules, "limits": ["1/1h * *"] }).to_string(),
        )
    })
    .await;
    for call in &mut denied {
        call.assert_cut().await;
    }
    kept.assert_alive().await;

    drop(kept);
    let mut calls = events(&proxy.stop().await.stdout, "request");
    calls.sort_by_key(|call| call["path"].to_string());
    let expected = json!([
        ["allowed", "POLICY_DENIED", rules[0]],
        ["allowed", "POLICY_DENIED", rules[1]],
        ["allowed", "POLICY_DENIED", rules[2]],
        ["allowed", null, null],
    ]);
    assert_eq!(columns(&calls, &["decision", "error", "rule"]), expected);
}

#[tokio::test]
async fn a_large_body_is_judged_again_by_the_fields_that_were_read_and_else_in_doubt() {
    let world = World::start();
    let launch = with_folder(&world);
    put(&launch, "a.toml", "allow = ['* /chat agent=a|b']");
    let proxy = launch.ready().await;
    let body = json!({ "agent": "a", "model": "m", "prompt": "x".repeat(9000) }).to_string();
    let mut call = OpenCall::start(&world, &proxy, "/chat", &[], &body).await;
    change(&proxy, || {
        put(&launch, "a.toml", "allow = ['* /chat agent=a']")
    })
    .await;
    call.assert_alive().await;
    change(&proxy, || {
        put(&launch, "a.toml", "allow = ['* /chat model=m']")
    })
    .await;
    call.assert_cut().await;
}

#[tokio::test]
async fn a_change_that_asks_nothing_new_of_a_call_leaves_it_open_whatever_its_size() {
    let world = World::start();
    let launch = with_folder(&world);
    let (allow, deny) = ("'* /talk text=x*'", "'* /talk text=*y'");
    put(
        &launch,
        "a.toml",
        format!("allow = [{allow}]\ndeny = [{deny}]"),
    );
    let proxy = launch.ready().await;
    let body = json!({ "text": "x".repeat(9000) }).to_string();
    let mut call = OpenCall::start(&world, &proxy, "/talk", &[], &body).await;
    for (name, rules) in [
        ("b.toml", "deny = ['secrets.*']".to_owned()),
        (
            "a.toml",
            format!("allow = ['* /a', {allow}]\ndeny = ['* /b', {deny}]"),
        ),
    ] {
        change(&proxy, || put(&launch, name, rules)).await;
        call.assert_alive().await;
    }
    change(&proxy, || {
        put(&launch, "a.toml", "deny = ['* /talk text=*z']")
    })
    .await;
    call.assert_cut().await;
}

#[tokio::test]
async fn a_call_that_awaits_its_reply_is_told_that_it_may_have_run() {
    let world = World::start();
    world.upstream.on(RUN, |_| pending());
    let launch = with_folder(&world);
    let proxy = launch.ready().await;
    let (reply, ()) = tokio::join!(run(&proxy, "wf_x"), async {
        eventually("the call", async || world.upstream.call_count() == 1).await;
        put(&launch, "a.toml", format!("deny = ['{NEVER_X}']"));
    });
    assert_mentions(
        &reply.assert_error(403, "POLICY_DENIED"),
        &["a.toml#deny", "may have run"],
    );
}

#[tokio::test]
async fn a_call_that_waits_for_its_token_meets_the_new_rules_and_limits() {
    let world = World::start();
    let launch = with_folder(&world).set("users.mode", "optional");
    let (proxy, gate) = (launch.ready().await, Gate::default());
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));
    let alice = jwt::for_subject("alice");
    let call = async |workflow| {
        run_as(&proxy, &alice, json!({ "workflowId": workflow }))
            .await
            .status
    };
    let (first, second, denied, ()) =
        tokio::join!(call("wf_a"), call("wf_a"), call("wf_x"), async {
            proxy.until_metric("requests_in_flight", &[], 3.0).await;
            change(&proxy, || {
                put(
                    &launch,
                    "a.toml",
                    format!("allow = ['{ONLY_A}']\nlimits = ['1/1h * *']"),
                )
            })
            .await;
            gate.open();
        });
    assert_eq!(
        (first.min(second), first.max(second), denied),
        (200, 429, 403)
    );
}

#[tokio::test]
async fn a_call_that_waits_for_a_connection_has_its_body_read_for_a_new_condition() {
    let world = World::start_tls(&Ca::generate(), &["127.0.0.1"]);
    // No handshake ends until this port is relayed.
    let slow = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let launch = with_folder(&world).set(
        "upstream.url",
        format!("https://{}", slow.local_addr().unwrap()),
    );
    let launch = launch
        .set("upstream.connect_timeout", "30s")
        .set("policy.limits", "2/1h * *");
    let proxy = launch.ready().await;
    let mut apps = Vec::new();
    for workflow in ["wf_a", "wf_x"] {
        let (mut app, body) = (
            proxy.connect().await,
            envelope(json!({ "workflowId": workflow })),
        );
        app.send(request("POST", RUN, JSON, body.as_bytes())).await;
        apps.push(app);
    }
    proxy.until_metric("requests_in_flight", &[], 2.0).await;
    change(&proxy, || {
        put(&launch, "a.toml", format!("allow = ['{ONLY_A}']"))
    })
    .await;
    let upstream = world.upstream.server.address;
    tokio::spawn(async move {
        while let Ok((mut near, _)) = slow.accept().await {
            let mut far = TcpStream::connect(upstream).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    apps[0].reply().await.assert_status(200);
    assert_mentions(
        &apps[1].reply().await.assert_error(403, "POLICY_DENIED"),
        &["a.toml#allow"],
    );
    // The first was counted once, and the second not at all.
    run(&proxy, "wf_a").await.assert_status(200);
    run(&proxy, "wf_a").await.assert_error(429, "LIMIT_REACHED");
}
