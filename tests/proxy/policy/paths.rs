//! Allow and deny rules, and the spellings that must not get past them.

use serde_json::json;

use crate::support::check::assert_mentions;
use crate::support::{Proxy, World, jwt};

const SECRETS: &str = "* /api/rpc/secrets/*";

#[track_caller]
fn assert_statuses(seen: Vec<(&str, u16)>, expected: &[(&str, u16)]) {
    let wrong = seen.iter().filter(|call| !expected.contains(call));
    assert_eq!(wrong.collect::<Vec<_>>(), Vec::<&(&str, u16)>::new());
}

/// Makes each call, written `METHOD target`, and requires that only those with a 200 arrived.
async fn expect(world: &World, proxy: &Proxy, calls: &[(&str, u16)]) {
    let mut seen = Vec::new();
    for &(call, _) in calls {
        let (method, target) = call.split_once(' ').unwrap();
        let before = world.upstream.call_count();
        let status = proxy.call(method, target, &[], "").await.status;
        let arrived = world.upstream.call_count() > before;
        assert_eq!(arrived, status == 200, "{call}");
        if arrived {
            assert_eq!(world.upstream.last_call().target, target);
        }
        seen.push((call, status));
    }
    assert_statuses(seen, calls);
}

#[tokio::test]
async fn deny_wins_and_an_allow_list_denies_the_rest() {
    let world = World::start();
    let allow = json!(["* /api/rpc/*", "POST /chat/web/*", "GET /chat/*/stream"]);
    let launch = world.proxy().set("policy.allow", allow);
    let proxy = launch.set("policy.deny", SECRETS).ready().await;
    let calls = [
        ("POST /api/rpc/projects/listProjects", 200),
        ("POST /api/rpc/Projects.listProjects/?a=/secrets/..", 200),
        ("POST /api/rpc/secretsauce/list", 200),
        ("POST /api/rpc/secrets/list", 403),
        ("POST /chat/web/project/caf%C3%A9%20one", 200),
        ("GET /chat/web/project/channel/session/stream", 200),
        ("GET /chat/web/project/channel/session/stream/more", 403),
        ("GET /chat/web/project/channel?/stream", 403),
        ("DELETE /chat/web/project/channel", 403),
        ("POST /chat/webhooks", 403),
        ("POST /chat/web/../../mcp", 400),
        ("GET /", 403),
    ];
    expect(&world, &proxy, &calls).await;
}

#[tokio::test]
async fn no_spelling_gets_past_a_deny_rule() {
    let world = World::start();
    for rule in [
        "* /api/rpc/secrets/getSecret",
        "* /api/rpc/secrets.getSecret",
        "* /API/rpc/secrets/getsecret/",
        "* /api/rpc/secrets.*",
        "* /*/getSecret",
        SECRETS,
    ] {
        let launch = world.proxy().set("policy.procedures", "secrets.getSecret");
        let proxy = launch.set("policy.deny", rule).ready().await;
        let calls = [
            ("POST /api/rpc/projects/listProjects", 200),
            ("POST /api/rpc/secrets/getSecret", 403),
            ("HEAD /api/rpc/secrets/getSecret", 403),
            ("PROPFIND /api/rpc/secrets/getSecret", 403),
            ("GET /api/rpc/secrets/getSecret?data=%7B%7D", 403),
            ("POST /api/rpc/secrets/getSecret#part", 403),
            ("POST /api/rpc/secrets/getSecret/", 403),
            ("POST /API/RPC/Secrets/GETSECRET", 403),
            ("POST /api/rpc/secrets.getSecret", 403),
            ("POST /%61pi/rpc/%73ecrets/get%53ecret", 403),
            ("POST /api/rpc/projects/../secrets/getSecret", 400),
            ("POST /api/rpc/./secrets/getSecret", 400),
            ("POST /x/%2e%2E/api/rpc/secrets/getSecret", 400),
            ("POST /x/..;/api/rpc/secrets/getSecret", 400),
            ("POST /api/rpc/secrets%2egetSecret", 400),
            ("POST /api/rpc/secrets%2FgetSecret", 400),
            ("POST /api/rpc/secrets%252FgetSecret", 400),
            ("POST //api/rpc/secrets/getSecret", 400),
            ("POST /api/rpc//secrets/getSecret", 400),
            ("POST /api/rpc/secrets/getSecret//", 400),
            ("POST /api/rpc;v=1/secrets/getSecret", 400),
            ("POST /api/rpc/secrets/getSecret;v=1", 400),
            ("POST /api/rpc/secrets\\getSecret", 400),
            ("POST /api/rpc/secrets%5CgetSecret", 400),
            ("POST /api/rpc/secrets/getSecret%00", 400),
            ("POST /api/rpc/secrets/getSecret%20", 400),
            ("POST /api/rpc/secrets/getSecret%3F", 400),
            ("POST /api/rpc/sec%09rets/getSecret", 400),
            ("POST /api/rpc/%C5%BFecrets/getSecret", 400),
            ("POST /api/rpc/__batch__", 400),
        ];
        expect(&world, &proxy, &calls).await;

        let before = world.upstream.call_count();
        let absolute = "http://localhost/api/rpc/secrets/getSecret";
        let reply = proxy.post(absolute, "").await;
        assert!(matches!(reply.status, 400 | 403), "{reply:?}");
        assert_eq!(world.upstream.call_count(), before);
    }
}

#[tokio::test]
async fn batches_and_odd_paths_are_refused_only_under_a_policy() {
    let world = World::start();
    let open = world.proxy().ready().await;
    let bound = world.proxy().set("policy.deny", SECRETS).ready().await;
    let allowed = "/api/rpc/projects/listProjects";
    for (target, header) in [
        (allowed, ("x-orpc-batch", "buffered")),
        (allowed, ("X-ORPC-Batch", "")),
        (allowed, ("X-HTTP-Method-Override", "DELETE")),
        ("/a%2Fb//c/../d;e", ("Accept", "*/*")),
    ] {
        let reply = bound.call("POST", target, &[header], "[]").await;
        assert_mentions(&reply.assert_error(400, "REQUEST_REFUSED"), &["policy"]);
        let reply = open.call("POST", target, &[header], "[]").await;
        assert_eq!(reply.subject(), "workload");
    }
    assert_eq!(world.upstream.call_count(), 4);
}

#[tokio::test]
async fn a_refusal_names_its_rule_and_needs_no_token() {
    let world = World::start();
    world.write_jwt("");
    let launch = (world.proxy().set("users.mode", "optional"))
        .set("policy.allow", "* /api/*")
        .set("policy.deny", format!("* /api/rpc/idp/*, {SECRETS}"));
    let proxy = launch.start().await;
    let alice = jwt::for_subject("alice");
    for headers in [&[][..], &[("Swirls-Subject-Token", &*alice)]] {
        let target = "/api/rpc/secrets/list?apiKey=hidden";
        let reply = proxy.call("POST", target, headers, "{}").await;
        let message = reply.assert_error(403, "POLICY_DENIED");
        assert_mentions(&message, &[SECRETS, "policy.deny"]);
        assert!(!message.contains("hidden") && !message.contains("idp"));

        let reply = proxy.call("GET", "/other", headers, "").await;
        assert_mentions(&reply.assert_error(403, "POLICY_DENIED"), &["policy.allow"]);
    }
    assert_eq!(world.auth.exchange_count(), 0);
    let denials = [("reason", "POLICY_DENIED")];
    proxy.until_metric("errors_total", &denials, 4.0).await;
}

#[tokio::test]
async fn the_body_of_a_denied_call_is_never_taken_for_a_call() {
    let world = World::start();
    let proxy = world.proxy().set("policy.deny", SECRETS).ready().await;
    let inner = "GET /inner HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let mut connection = proxy.connect().await;
    let reply = connection.call("POST", "/api/rpc/secrets/list", &[], inner);
    reply.await.assert_error(403, "POLICY_DENIED");
    let last = "GET /last HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    connection.send(last).await;
    connection.until_closed().await;
    assert!(world.upstream.calls_to("/inner").is_empty());
}

#[tokio::test]
async fn the_narrow_pair_only_tightens() {
    let world = World::start();
    let launch = (world.proxy().set("policy.allow", "* /api/*"))
        .set("policy.deny", SECRETS)
        .set("policy.narrow.allow", "POST /*")
        .set("policy.narrow.deny", "* /api/rpc/idp/*");
    let proxy = launch.ready().await;
    assert_eq!(proxy.post("/api/rpc/a/b", "").await.subject(), "workload");
    for (method, path, list) in [
        ("POST", "/other", "policy.allow"),
        ("POST", "/api/rpc/secrets/list", "policy.deny"),
        ("GET", "/api/rpc/a/b", "policy.narrow.allow"),
        ("POST", "/api/rpc/idp/list", "policy.narrow.deny"),
    ] {
        let reply = proxy.call(method, path, &[], "").await;
        assert_mentions(&reply.assert_error(403, "POLICY_DENIED"), &[list]);
    }

    let alone = world.proxy().set("policy.narrow.deny", SECRETS);
    let calls = [("GET /", 200), ("GET /api/rpc/secrets/a", 403)];
    expect(&world, &alone.ready().await, &calls).await;
}

#[tokio::test]
async fn a_malformed_rule_stops_the_start() {
    let world = World::start();
    let lists = ["allow", "deny", "narrow.allow", "narrow.deny"];
    let rules = [
        "/api/rpc/secrets/*",
        "POST",
        "POST api/rpc/*",
        "PSOT /api/rpc/*",
        "/api/rpc/* POST",
        "POST /a /b",
        "GET /mcp?apiKey=*",
        "* /api/rpc/{secrets}/*",
        "* /api//rpc/*",
        "* https://example.com/api/*",
    ];
    for (rule, list) in rules.iter().zip(lists.iter().cycle()) {
        let key = format!("policy.{list}");
        let output = world.proxy().set(&key, json!([SECRETS, rule])).run().await;
        assert_eq!(output.code, Some(2), "{rule}");
        assert_mentions(&output.stderr, &[&key, &format!("`{rule}`")]);
        assert!(!output.stderr.contains("listening"));
    }
}
