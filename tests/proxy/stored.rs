//! What users stored with a release opens, and means the same. See `tests/stored/README.md`.

use std::fs;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::audit::{columns, events};
use crate::support::check::assert_mentions;
use crate::support::launch::NOWHERE;
use crate::support::{Ca, Gate, Launch, Proxy, Reply, World, eventually, jwt};

const FROM_APP: (&str, &str) = ("X-From-App", "1");
const RUN: &str = "/api/rpc/workflows/executeWorkflow";

fn path(name: &str) -> String {
    format!("{}/tests/stored/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn stored(name: &str) -> String {
    fs::read_to_string(path(name)).expect(name)
}

#[tokio::test]
async fn a_config_file_of_format_1_means_the_same_however_it_was_spelt() {
    for name in ["config.toml", "odd.toml", "odd.yaml"] {
        let ca = Ca::generate();
        let (world, roots) = (World::start_tls(&ca, &["127.0.0.1"]), ca.pem());
        let config = stored(&format!("1/{name}"))
            .replace("127.0.0.1:7001", &world.upstream.server.address.to_string())
            .replace("127.0.0.1:7002", &world.auth.server.address.to_string());
        // A setting that was lost must not send a call to its default address.
        let launch = (Launch::default().env("HTTPS_PROXY", NOWHERE)).env("NO_PROXY", "127.0.0.1");
        let in_file = ["listen", "admin.listen", "upstream.url", "exchange.issuer"];
        let launch = (in_file.into_iter().fold(launch, Launch::unset)).args(&["--config", name]);
        launch.write(name, config);
        let claims = json!({ "profile": { "email": "agent@example.com" } });
        launch.write("workload.jwt", jwt::mint(claims));
        launch.write("ca.pem", roots);
        launch.write("client-secret", "made-up-secret");

        let mut proxy = launch.ready().await;
        check_listeners(&proxy);
        check_exchange(&world);
        check_policy(&proxy).await;
        check_guard(&proxy).await;
        check_users(&world, &proxy).await;
        world.auth.tokens.revoke_all();
        run(&proxy, &[]).await.assert_status(401);
        proxy.stop().await;
        check_records(&launch, &proxy);

        launch.write("workload.jwt", jwt::mint(json!({ "aud": "another" })));
        let reply = run(&launch.start().await, &[]).await;
        reply.assert_error(503, "SOURCE_UNAVAILABLE");
    }
}

async fn run(proxy: &Proxy, headers: &[(&str, &str)]) -> Reply {
    let headers = [&[FROM_APP], headers].concat();
    proxy.call("POST", RUN, &headers, "{}").await
}

fn check_listeners(proxy: &Proxy) {
    assert_ne!(proxy.address, "127.0.0.1:8693");
    assert_ne!(proxy.admin.address, "127.0.0.1:9693");
    let logs = proxy.process.logs();
    assert!(logs.iter().any(|line| line["max_connections"] == 37));
}

fn check_exchange(world: &World) {
    let exchange = world.auth.exchanges().remove(0);
    let form = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": exchange.jwt,
        "subject_token_type": "urn:ietf:params:oauth:token-type:id_token",
        "audience": "1.10",
        "scope": "read write",
        "resource": "https://api.example.com/",
    });
    assert_eq!(json!(exchange.form), form);
    let client = format!("Basic {}", STANDARD.encode("007:made-up-secret"));
    assert_eq!(exchange.headers["authorization"], client);
}

async fn check_policy(proxy: &Proxy) {
    for (method, path, status) in [
        ("POST", RUN, 200),
        ("POST", "/API/rpc/workflows.executeWorkflow/?a=b", 200),
        ("GET", "/chat/web/project/channel/session/stream", 200),
        ("PUT", "/mcp", 200),
        ("POST", "/mcp/admin/tools", 200),
        // Not in policy.allow.
        ("PUT", RUN, 403),
        ("GET", "/chat/web/project/channel", 403),
        ("POST", "/api/rpc/secrets/listSecrets", 403),
        // In policy.deny.
        ("POST", "/api/rpc/workflows/getExecution", 403),
        ("POST", "/api/rpc/Workflows.%67etExecution", 403),
        ("DELETE", "/mcp/session", 403),
        // Not in policy.narrow.allow, and in policy.narrow.deny.
        ("POST", "/api/rpc/agents/createWebSession", 403),
        ("POST", "/mcp/admin", 403),
        // Ambiguous.
        ("POST", "/mcp/tools/../admin", 400),
    ] {
        let reply = proxy.call(method, path, &[FROM_APP], "").await;
        assert_eq!(reply.status, status, "{method} {path}: {reply:?}");
    }
}

async fn check_guard(proxy: &Proxy) {
    let named = run(proxy, &[("Host", "proxy.test:8693")]).await;
    assert_eq!(named.subject(), "workload");
    let misnamed = run(proxy, &[("Host", "other.test")]).await;
    misnamed.assert_error(403, "CALLER_REFUSED");
    let unmarked = proxy.post(RUN, "{}").await;
    unmarked.assert_error(403, "CALLER_REFUSED");
}

async fn check_users(world: &World, proxy: &Proxy) {
    let run_as = async |header, subject: &str, issuer: &str| {
        let jwt = jwt::mint(json!({ "sub": subject, "iss": issuer }));
        run(proxy, &[(header, &format!("Bearer {jwt}"))]).await
    };
    let stranger = run_as("Authorization", "eve", "https://third.test").await;
    stranger.assert_error(401, "USER_TOKEN_REJECTED");

    let (gate, before) = (Gate::default(), world.auth.exchange_count());
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));
    let one_at_a_time = async {
        proxy.until_metric("requests_in_flight", &[], 3.0).await;
        eventually("an exchange", async || world.auth.exchange_count() > before).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert_eq!(world.auth.exchange_count(), before + 1);
        gate.open();
    };
    let (alice, bob, carol, ()) = tokio::join!(
        run_as("Authorization", "alice", "https://idp.test"),
        run_as("Authorization", "bob", "https://second.test"),
        run_as("Swirls-Subject-Token", "carol", "https://idp.test"),
        one_at_a_time,
    );
    let subjects = [alice, bob, carol].map(|reply| reply.subject());
    assert_eq!(subjects, ["alice", "bob", "carol"]);
    proxy.until_metric("user_cache_entries", &[], 2.0).await;
}

fn check_records(launch: &Launch, proxy: &Proxy) {
    let trail = fs::read_to_string(launch.path("audit.log")).unwrap();
    let mut lines = trail.lines().flat_map(serde_json::from_str::<Value>);
    let first_call = lines.find(|line| line["event"] == "request").unwrap();
    assert_eq!(first_call["subject"], "agent@example.com");
    let logs = proxy.process.logs();
    assert!(logs.iter().any(|line| line["level"] == "DEBUG"));
}

#[tokio::test]
async fn the_other_keys_of_format_1_are_all_in_force() {
    let launch = Launch::default().args(&["config", "--config", &path("1/rest.yaml")]);
    let output = launch.run().await;
    assert_eq!((output.code, &*output.stderr), (Some(0), ""));
    // The listing may cut the path short.
    let from_file = (output.stdout.lines()).filter(|line| line.contains("# the file"));
    assert_eq!(from_file.count(), 18, "{}", output.stdout);
    let lines = [
        "allow_insecure = true",
        r#"source.kind = "http""#,
        r#"source.json_field = "data.token""#,
    ];
    assert_mentions(&output.stdout, &lines);
}

#[tokio::test]
async fn a_config_file_and_a_policy_file_of_format_2_mean_the_same() {
    let world = World::start();
    let launch = world.proxy().unset("users.verify");
    let launch = launch.args(&["--config", &path("2/config.toml")]);
    fs::create_dir(launch.path("rules")).unwrap();
    launch.write("rules/policy.yaml", stored("2/policy.yaml"));
    let mut proxy = launch.ready().await;
    let form = world.auth.exchanges().remove(0).form;
    assert!(form["requested_token_type"].ends_with("access_token"));

    for (procedure, workflow, amount, status) in [
        ("workflows/executeWorkflow", "wf_other", 1, 403),
        ("workflows/executeWorkflow", "wf_refund", 101, 403),
        ("workflows/executeWorkflow", "wf_refund", 100, 200),
        ("workflows/executeWorkflow", "wf_triage", 101, 200),
        ("workflows/executeWorkflow", "wf_triage", 1, 429),
        ("projects/listProjects", "", 0, 200),
        ("projects/listProjects", "", 0, 429),
        ("secrets/listSecrets", "", 0, 403),
    ] {
        let body = json!({ "json": { "workflowId": workflow, "input": { "amount": amount } } });
        let (path, json) = (
            format!("/api/rpc/{procedure}"),
            ("Content-Type", "application/json"),
        );
        let reply = proxy.call("POST", &path, &[json], body.to_string()).await;
        assert_eq!(reply.status, status, "{procedure} {body}");
    }
    launch.write("stop", "now");
    let is_stopped = async || proxy.status().await["policy"]["stopped"] == "now";
    eventually("the stop", is_stopped).await;

    let calls = events(&proxy.stop().await.stdout, "request");
    let arguments = json!({ "workflowId": "wf_triage", "input.amount": 101 });
    assert_eq!(
        columns(&calls[3..4], &["arguments", "would_deny"]),
        json!([[arguments, "1/1h * *"]])
    );
}

#[tokio::test]
async fn a_trail_of_each_format_is_read_whole() {
    for (name, rows, words) in [
        (
            "1/audit.jsonl",
            15,
            &["user_alice", "PROPFIND /missing", "401 USER_TOKEN_EXPIRED"][..],
        ),
        (
            "2/audit.jsonl",
            8,
            &[
                "ticket-7",
                "workflowId=wf_triage",
                "executionId=exec_2ce0a3fe9e05ff15",
                "429 LIMIT_REACHED",
                "would be denied by projects.listProjects",
                "revoked",
            ],
        ),
    ] {
        let output = Launch::default().args(&["audit", &path(name)]).run().await;
        assert_eq!((output.code, &*output.stderr), (Some(0), ""), "{name}");
        assert_eq!(output.stdout.lines().skip(1).count(), rows, "{name}");
        assert_mentions(&output.stdout, words);
    }
}
