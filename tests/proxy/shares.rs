//! Whatever one caller holds, the others' calls succeed and the host can revoke.

use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use futures_util::stream;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use crate::grants::{REVOKE, TOKEN, ask, post_form};
use crate::policy::RUN;
use crate::support::check::assert_mentions;
use crate::support::client::{head, request};
use crate::support::{Connection, Launch, Proxy, World, eventually, jwt, reply};
use crate::users::{call_as, required};

const JSON: (&str, &str) = ("Content-Type", "application/json");
const FORM: (&str, &str) = ("Content-Type", "application/x-www-form-urlencoded");
const RULES: &[(&str, &str)] = &[
    ("allow", "GET /*"),
    ("allow", "POST /run"),
    ("allow", "workflows.executeWorkflow workflowId=wf_a"),
];

fn launch(world: &World) -> Launch {
    world.upstream.on("/hang", |_| pending());
    required(world).set("max_connections", 1024)
}

async fn handle_of(proxy: &Proxy, subject: &str) -> String {
    ask(proxy, &jwt::for_subject(subject), RULES).await.handle()
}

fn call_with(handle: &str, method: &str, target: &str, body: &str) -> Vec<u8> {
    let headers = [JSON, ("Authorization", &format!("Bearer {handle}"))];
    request(method, target, &headers, body.as_bytes())
}

fn run_of(bytes: usize) -> String {
    json!({"json": {"workflowId": "wf_a", "input": "x".repeat(bytes)}}).to_string()
}

/// Sends `bytes` on so many connections, one after another, and keeps them open.
async fn hold(proxy: &Proxy, count: usize, bytes: impl AsRef<[u8]>) -> Vec<Connection> {
    let mut held = Vec::new();
    for _ in 0..count {
        let mut app = proxy.connect().await;
        app.send(&bytes).await;
        held.push(app);
    }
    held
}

/// A newcomer with a long JWT gets a grant, makes a large judged call, and is extended and revoked.
async fn assert_others_are_served(proxy: &Proxy) {
    let long = jwt::mint(json!({"sub": "modest", "padding": "x".repeat(15_000)}));
    call_as(proxy, &long).await.assert_status(200);
    let handle = ask(proxy, &long, RULES).await.handle();
    let run = call_with(&handle, "POST", RUN, &run_of(300_000));
    proxy.raw(run).await.assert_status(200);
    ask(proxy, &long, &[("grant", &handle)]).await.handle();
    revoke(proxy, &handle).await;
}

async fn revoke(proxy: &Proxy, handle: &str) {
    let revoked = post_form(proxy, REVOKE, &[("token", handle)]).await;
    assert_eq!(revoked.assert_status(200).json()["revoked"], 1);
}

async fn until_refusals(proxy: &Proxy, resource: &str) {
    eventually(resource, async || {
        (proxy.metric("share_refusals_total", &[("resource", resource)])).await > 0.0
    })
    .await;
}

#[tokio::test]
async fn a_lone_handle_has_256_calls_and_the_status_names_it_past_its_share() {
    let world = World::start();
    let launch = launch(&world);
    let proxy = launch.ready().await;
    let (handle, sibling) = (
        handle_of(&proxy, "greedy").await,
        handle_of(&proxy, "greedy").await,
    );
    let hang = call_with(&handle, "GET", "/hang", "");
    let mut held = hold(&proxy, 1024, &hang).await;
    let calls = [("resource", "calls")];
    proxy
        .until_metric("share_refusals_total", &calls, 756.0)
        .await;
    eventually("the calls", async || world.upstream.call_count() == 268).await;
    let refusal = proxy.raw(&hang).await;
    assert_mentions(
        &refusal.assert_error(503, "REQUEST_REFUSED"),
        &["open calls"],
    );
    assert_eq!(refusal.header("retry-after"), Some("1"));

    let asking = launch.set("admin.listen", &proxy.admin.address);
    let shown = asking.args(&["status"]).run().await.stdout;
    assert_mentions(&shown, &["greedy (grant ", "757 refused for calls"]);
    assert_others_are_served(&proxy).await;
    call_as(&proxy, &sibling).await.assert_status(200);
    ask(&proxy, &jwt::for_subject("greedy"), &[("grant", &handle)])
        .await
        .handle();
    revoke(&proxy, &handle).await;
    held[0].reply().await.assert_error(401, "GRANT_ENDED");
}

#[tokio::test]
async fn four_greedy_users_and_a_flood_of_connections_leave_room() {
    let world = World::start();
    let proxy = launch(&world).ready().await;
    let (mut handles, mut held) = (Vec::new(), Vec::new());
    for subject in ["a", "b", "c", "d"] {
        let handle = handle_of(&proxy, subject).await;
        let call = call_with(&handle, "POST", "/run", "{}");
        held.push(hold(&proxy, 400, &call[..call.len() - 1]).await);
        handles.push(handle);
    }
    let mut kept = proxy.connect().await;
    let call = call_with(&jwt::for_subject("steady"), "GET", "/run", "");
    for flood in ["", "GET / HTTP/1.1\r\n"] {
        kept.send(&call).await;
        kept.reply().await.assert_status(200);
        held.push(hold(&proxy, 600, flood).await);
        assert_others_are_served(&proxy).await;
    }
    kept.send(&call).await;
    kept.reply().await.assert_status(200);
    join_all(handles.iter().map(|handle| revoke(&proxy, handle))).await;
}

#[tokio::test]
async fn one_caller_cannot_take_the_memory_that_others_need() {
    let world = World::start();
    let proxy = launch(&world).ready().await;
    let handle = handle_of(&proxy, "greedy").await;
    let unfinished = |mut call: Vec<u8>| call.pop().map(|_| call).unwrap();
    let bearer = format!("Bearer {handle}");
    let large = [("X-Big", &*"a".repeat(60_000)), ("Authorization", &bearer)];
    let form = request("POST", TOKEN, &[FORM], "a".repeat(64_000).as_bytes());
    for (count, call, resource) in [
        (
            20,
            unfinished(call_with(&handle, "POST", RUN, &run_of(1_000_000))),
            "bodies",
        ),
        (
            200,
            unfinished(call_with(&handle, "POST", RUN, &run_of(64_000))),
            "bodies",
        ),
        (300, unfinished(form), "bodies"),
        (110, head("GET", "/hang", &large).into(), "heads"),
        (
            200,
            unfinished(head("GET", "/hang", &large).into()),
            "heads",
        ),
    ] {
        let _held = hold(&proxy, count, call).await;
        until_refusals(&proxy, resource).await;
        assert_others_are_served(&proxy).await;
    }
}

#[tokio::test]
async fn unfinished_heads_do_not_cut_the_reply_of_a_slow_reader() {
    let world = World::start();
    (world.upstream).on("/page", async |_| reply(200, &[], vec![b'x'; 30_000]));
    let proxy = launch(&world).ready().await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(1024).unwrap();
    let mut slow = Connection::over(
        socket
            .connect(proxy.address.parse().unwrap())
            .await
            .unwrap(),
    );
    let long = jwt::mint(json!({"sub": "slow", "padding": "x".repeat(6000)}));
    slow.send(call_with(&long, "GET", "/page", "")).await;
    let begun = slow.head().await;
    let large = head("GET", "/", &[("X-Big", &"a".repeat(60_000))]);
    let _held = hold(&proxy, 100, large.trim_end()).await;
    until_refusals(&proxy, "heads").await;
    assert_eq!(slow.body(&begun).await.unwrap().len(), 30_000);
}

#[tokio::test]
async fn replies_in_tiny_frames_end_no_connection_while_they_wait_for_their_turn() {
    const FRAMES: usize = 60_000;
    let world = World::offering(&["h2"]);
    world.upstream.on("/crumbs", async |_| {
        let crumbs = std::iter::repeat_n(Ok::<_, Infallible>("x"), FRAMES);
        reply(200, &[], Body::from_stream(stream::iter(crumbs)))
    });
    let proxy = launch(&world).ready().await;
    let call = call_with(&handle_of(&proxy, "greedy").await, "GET", "/crumbs", "");
    for crumbs in join_all((0..4).map(|_| proxy.raw(&call))).await {
        assert_eq!(crumbs.body.len(), FRAMES);
    }
}

#[tokio::test]
async fn copies_for_a_replay_give_way_to_a_body_that_a_rule_must_read() {
    let world = World::start();
    world.upstream.on("/hang", |_| pending());
    let launch = world.proxy().set("max_connections", 1024);
    let proxy = launch
        .set("policy.deny", "workflows.executeWorkflow workflowId=wf_x")
        .ready()
        .await;
    let _held = hold(&proxy, 300, request("POST", "/hang", &[], &[0; 64_000])).await;
    eventually("the calls", async || world.upstream.call_count() == 300).await;
    let judged = proxy.call("POST", RUN, &[JSON], run_of(1_000_000)).await;
    judged.assert_status(200);
}

/// Sends calls and reads no reply, until every buffer on the way is full.
async fn pipeline(proxy: &Proxy, call: &[u8]) -> Connection {
    let (mut app, calls) = (proxy.connect().await, call.repeat(100));
    let patience = Duration::from_secs(1);
    while timeout(patience, app.stream.write_all(&calls))
        .await
        .is_ok()
    {}
    app
}

#[tokio::test]
async fn a_connection_that_reads_no_reply_makes_way_and_does_not_outlast_the_stop() {
    let world = World::start();
    (world.upstream).on("/page", async |_| reply(200, &[], vec![b'x'; 1500]));
    let launch = world.proxy().set("max_connections", 2);
    let launch = launch
        .clone()
        .set("policy.stop_file", launch.path("stop").display());
    let proxy = launch.ready().await;
    let call = head("GET", "/page", &[("X-Padding", &"a".repeat(3000))]);
    let _held = join_all([0, 1].map(|_| pipeline(&proxy, call.as_bytes()))).await;
    eventually("room", async || proxy.get("/run").await.status == 200).await;

    proxy.until_metric("requests_in_flight", &[], 1.0).await;
    launch.write("stop", "incident");
    proxy.until_metric("requests_in_flight", &[], 0.0).await;
}

#[tokio::test]
async fn rules_are_not_compiled_for_a_caller_who_is_not_known() {
    let world = World::start();
    let proxy = launch(&world).ready().await;
    let forged = jwt::forge(json!({"sub": "nobody"}));
    let refusal = ask(&proxy, &forged, &[("deny", "secret.*")]).await;
    assert_eq!(
        refusal.header("swirls-proxy-error"),
        Some("USER_TOKEN_REJECTED")
    );
}
