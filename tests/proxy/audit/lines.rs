//! What the lines say.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::{columns, events};
use crate::support::check::assert_hides;
use crate::support::client::request;
use crate::support::{Launch, World, eventually, jwt, reply};
use crate::users::call_as;

fn audited(world: &World) -> Launch {
    let launch = world.proxy().set("users.mode", "optional");
    launch.set("audit.output", "stdout")
}

#[tokio::test]
async fn each_call_leads_to_the_exchange_that_gave_its_token() {
    let (world, began) = (World::start(), SystemTime::now());
    world.upstream.on("/slow", |_| async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        reply(404, &[], "")
    });
    let mut proxy = audited(&world).ready().await;
    let alice = jwt::mint(json!({ "sub": "alice", "jti": "jti-1" }));
    let mut app = proxy.connect().await;
    app.call("GET", "/slow?apiKey=in-the-query", &[], "").await;
    let headers = [("Swirls-Subject-Token", &*alice)];
    app.call("POST", "/run", &headers, "in-the-body").await;
    let trail = proxy.stop().await.stdout;

    let (exchanges, calls) = (events(&trail, "exchange"), events(&trail, "request"));
    let workloads_jti = &jwt::verify(&world.jwt).unwrap()["jti"];
    let names = ["identity", "subject", "issuer", "jti", "result"];
    let expected = json!([
        ["workload", "workload", jwt::ISSUER, workloads_jti, "ok"],
        ["user", "alice", jwt::ISSUER, "jti-1", "ok"],
    ]);
    assert_eq!(columns(&exchanges, &names), expected);
    let names = ["subject", "method", "path", "status", "decision"];
    let expected = json!([
        ["workload", "GET", "/slow", 404, "allowed"],
        ["alice", "POST", "/run", 200, "allowed"],
    ]);
    assert_eq!(columns(&calls, &names), expected);

    let ids = columns(&exchanges, &["exchange_id"]);
    assert_eq!(columns(&calls, &["exchange_id"]), ids);
    assert_ne!(ids[0], ids[1]);
    assert!(calls[0]["duration_ms"].as_f64().unwrap() >= 50.0);
    for line in exchanges.iter().chain(&calls) {
        let time = humantime::parse_rfc3339(line["time"].as_str().unwrap()).unwrap();
        assert!((began..SystemTime::now()).contains(&time), "{line}");
    }
    assert_hides(&trail, &[&alice, &world.jwt, "in-the-query", "in-the-body"]);
    assert_hides(&trail, &world.auth.tokens.all());
}

#[tokio::test]
async fn what_was_not_forwarded_says_why_and_names_who_asked() {
    let world = World::start();
    let launch = audited(&world).set("policy.deny", "* /private");
    let mut proxy = launch.ready().await;
    proxy.get("/private").await;
    proxy.get("/a/../b").await;
    let origin = [("Origin", "https://page.test")];
    proxy.call("GET", "/page", &origin, "").await;
    call_as(&proxy, &jwt::forge(json!({ "sub": "alice" }))).await;
    world.upstream.server.go_down().await;
    proxy.get("/down").await;
    let trail = proxy.stop().await.stdout;

    let names = [
        "path",
        "status",
        "decision",
        "error",
        "subject",
        "subject_verified",
    ];
    let expected = json!([
        ["/private", 403, "denied", "POLICY_DENIED", "workload", null],
        [
            "/a/../b",
            400,
            "refused",
            "REQUEST_REFUSED",
            "workload",
            null
        ],
        ["/page", 403, "refused", "CALLER_REFUSED", "workload", null],
        [
            "/run",
            401,
            "refused",
            "USER_TOKEN_REJECTED",
            "alice",
            false
        ],
        [
            "/down",
            502,
            "allowed",
            "UPSTREAM_UNREACHABLE",
            "workload",
            null
        ],
    ]);
    assert_eq!(columns(&events(&trail, "request"), &names), expected);
    let results = columns(&events(&trail, "exchange"), &["identity", "result"]);
    assert_eq!(results, json!([["workload", "ok"], ["user", "rejected"]]));
}

#[tokio::test]
async fn a_replayed_call_is_one_line_with_the_token_that_worked() {
    let world = World::start();
    let mut proxy = audited(&world).ready().await;
    world.auth.tokens.revoke_all();
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    let trail = proxy.stop().await.stdout;
    let second = &events(&trail, "exchange")[1]["exchange_id"];
    let calls = columns(&events(&trail, "request"), &["exchange_id", "status"]);
    assert_eq!(calls, json!([[second, 200]]));
}

#[tokio::test]
async fn a_call_is_recorded_though_the_app_hangs_up_or_the_drain_cuts_it() {
    let world = World::start();
    let mut proxy = audited(&world).set("drain_timeout", 0.1).ready().await;
    let mut apps = Vec::new();
    for path in ["/cut", "/abandoned"] {
        world.upstream.on(path, |_| std::future::pending());
        let mut app = proxy.connect().await;
        app.send(request("POST", path, &[], b"{}")).await;
        apps.push(app);
    }
    eventually("both calls", async || world.upstream.call_count() == 2).await;
    apps.pop();
    proxy.until_metric("requests_in_flight", &[], 1.0).await;

    let calls = events(&proxy.stop().await.stdout, "request");
    let expected = json!([
        ["/abandoned", "workload", "allowed"],
        ["/cut", "workload", "allowed"],
    ]);
    assert_eq!(columns(&calls, &["path", "subject", "decision"]), expected);
    assert_eq!(calls[0]["status"], 499);
}

#[tokio::test]
async fn the_subject_comes_from_the_chosen_claim_and_stays_text() {
    let world = World::start();
    let launch = audited(&world).set("audit.subject_claim", "email");
    let mut proxy = launch.ready().await;
    let email = "a@example.com\"}\r\n{\"event\":\"request\"}\u{1b}[2J\u{9b}2J\u{7f}\u{2028}";
    let user = jwt::mint(json!({ "sub": "alice", "email": email, "jti": "1\n2" }));
    let headers = [("Swirls-Subject-Token", &*user)];
    proxy.call("GET", "/a%0Ab%1B", &headers, "").await;
    let trail = proxy.stop().await.stdout;

    let calls = columns(&events(&trail, "request"), &["subject", "path"]);
    assert_eq!(calls, json!([[email, "/a%0Ab%1B"]]));
    let is_unsafe = |c: char| (c.is_control() && c != '\n') || c == '\u{2028}';
    assert!(!trail.contains(is_unsafe), "{trail:?}");
}

#[tokio::test]
async fn every_line_is_written_by_the_exit_and_no_id_repeats_across_runs() {
    let world = World::start();
    let launch = world.proxy().set("audit.output", "audit.jsonl");
    for _ in 0..2 {
        let mut proxy = launch.ready().await;
        futures_util::future::join_all((0..100).map(|_| proxy.get("/"))).await;
        assert_eq!(proxy.stop().await.stdout, "");
    }
    let trail = std::fs::read_to_string(launch.path("audit.jsonl")).unwrap();
    let calls = events(&trail, "request");
    let ids: HashSet<_> = calls.iter().map(|call| &call["request_id"]).collect();
    assert_eq!((calls.len(), ids.len()), (200, 200));
}

#[tokio::test]
async fn there_is_no_trail_unless_asked_for() {
    let world = World::start();
    let mut proxy = world.proxy().ready().await;
    proxy.get("/private-path").await.assert_status(200);
    let output = proxy.stop().await;
    assert_eq!(output.stdout, "");
    assert!(!output.stderr.contains("/private-path"));
}
