//! `swirls-proxy policy suggest`

use std::fs;

use serde_json::{Value, json};

use super::check::{assert_finds, check};
use super::{FIRST_RELEASE, HOSTILE, call_line, piped};
use crate::policy::{post_json, run, run_as};
use crate::support::check::assert_mentions;
use crate::support::process::Output;
use crate::support::{Launch, Proxy, World, jwt, reply};

pub async fn suggest(trail: impl AsRef<[u8]>) -> Output {
    let output = piped(trail, &["policy", "suggest"]).await;
    assert_eq!(output.code, Some(0), "{output:?}");
    output
}

/// The file's `allow` and `limits`, which must be all that it has.
pub fn lists(file: &str) -> [Vec<String>; 2] {
    let document = toml::de::DeTable::parse(file).unwrap().into_inner();
    assert_eq!(document.len(), 2, "{file}");
    ["allow", "limits"].map(|list| {
        let rules = document[list].get_ref().as_array().unwrap().iter();
        rules
            .map(|rule| rule.get_ref().as_str().unwrap().to_owned())
            .collect()
    })
}

async fn under(launch: Launch, file: &str) -> Proxy {
    fs::create_dir(launch.path("rules")).unwrap();
    launch.write("rules/suggested.toml", file);
    launch.set("policy.dir", "rules").ready().await
}

#[tokio::test]
async fn what_an_agent_did_once_is_allowed_again_and_little_else() {
    let world = World::start();
    world
        .upstream
        .on("/missing", |_| async { reply(404, &[], "") });
    let launch = world.proxy().set("users.mode", "optional");
    let watched = launch
        .clone()
        .set("audit.output", "stdout")
        .set("audit.arguments", "workflowId, input.user");
    let mut proxy = watched.set("policy.deny", "secrets.*").ready().await;
    let job = async |proxy: &Proxy, user: &str, workflow: &str, named: &str| {
        let input = json!({ "workflowId": workflow, "input": { "user": named } });
        run_as(proxy, &jwt::for_subject(user), input).await.status
    };
    job(&proxy, "alice", "wf_a", "alice").await;
    job(&proxy, "alice", "wf_b", "alice").await;
    for path in [
        "/chat/web/p/c/session_1/stream",
        "/missing",
        "/api/rpc/secrets/getSecretValues",
        "/.swirls-proxy/whoami",
    ] {
        proxy.get(path).await;
    }
    let output = proxy.stop().await;
    let suggested = suggest(output.stderr + &output.stdout).await;
    let allow = [
        "GET /chat/web/p/c/*/stream",
        "workflows.executeWorkflow input.user=$subject workflowId=wf_a|wf_b",
    ];
    assert_eq!(
        lists(&suggested.stdout),
        [allow, ["10/1h workflows.executeWorkflow", "10/1m * *"]]
    );
    assert_eq!(suggested.stderr, "");

    let proxy = under(launch, &suggested.stdout).await;
    assert_eq!(job(&proxy, "bob", "wf_b", "bob").await, 200);
    assert_eq!(job(&proxy, "bob", "wf_b", "alice").await, 403);
    assert_eq!(job(&proxy, "bob", "wf_x", "bob").await, 403);
    proxy
        .get("/chat/web/p/c/session_2/stream")
        .await
        .assert_status(200);
}

#[tokio::test]
async fn no_value_or_path_that_an_agent_chose_becomes_syntax() {
    let world = World::start();
    let mut proxy = world.proxy().set("audit.output", "stdout").ready().await;
    for workflow in HOSTILE {
        run(&proxy, workflow).await.assert_status(200);
    }
    for path in ["/*", "/api/rpc/*", "/a%20b=c", "/a,*"] {
        proxy.get(path).await.assert_status(200);
    }
    proxy.call("*", "/a", &[], "").await;
    let suggested = suggest(proxy.stop().await.stdout).await;
    assert_mentions(&suggested.stderr, &["leaves out 5 calls"]);
    assert!(
        suggested
            .stdout
            .chars()
            .all(|c| matches!(c, ' '..='~' | '\n'))
    );
    assert_eq!(lists(&suggested.stdout)[0].len(), 1);

    let proxy = under(world.proxy(), &suggested.stdout).await;
    for workflow in HOSTILE {
        run(&proxy, workflow).await.assert_status(200);
    }
    for workflow in ["wf_x", "a", "b", "workload"] {
        run(&proxy, workflow)
            .await
            .assert_error(403, "POLICY_DENIED");
    }
}

#[tokio::test]
async fn no_pair_of_values_is_allowed_that_was_not_seen() {
    let path = "/api/rpc/projects/listExecutions";
    let pair = |project, workflow| {
        call_line(
            json!({ "path": path, "arguments": { "projectId": project, "workflowId": workflow } }),
        )
    };
    let trail = [
        pair("p1", json!("a")),
        pair("p1", json!("b")),
        pair("p2", json!("c")),
        pair("p3", Value::Null),
        call_line(json!({ "error": "POLICY_DENIED", "rule": "policy.stop_file" })),
    ];
    let allow = [
        "projects.listExecutions projectId=p1 workflowId=a|b",
        "projects.listExecutions projectId=p2 workflowId=c",
    ];
    assert_eq!(lists(&suggest(trail.concat()).await.stdout)[0], allow);
}

#[tokio::test]
async fn a_field_of_too_many_values_is_let_go_aloud_and_loosens_no_other() {
    let runs = (0..1000).map(|n| {
        let workflow = format!("wf_{}", n % 150);
        call_line(json!({ "arguments": { "workflowId": workflow, "input.ticket": n } }))
    });
    let suggested = suggest(runs.collect::<String>()).await;
    assert_mentions(&suggested.stderr, &["input.ticket had too many values"]);
    assert!(!suggested.stderr.contains("workflowId") && suggested.stdout.contains("|wf_149"));
}

#[tokio::test]
async fn no_flood_of_values_frees_a_rule_of_what_runs() {
    let runs = (0..300).map(|n| call_line(json!({ "arguments": { "workflowId": n } })));
    let tools =
        (0..300).map(|n| message("POST", json!({ "method": "tools/call", "params.name": n })));
    let junk = (0..5000).map(|n| {
        let arguments = json!({ "projectId": format!("{n:0190}") });
        call_line(json!({ "path": format!("/api/rpc/junk/p{}", n % 100), "arguments": arguments }))
    });
    let suggested = suggest(runs.chain(tools).chain(junk).collect::<String>()).await;
    assert_mentions(&suggested.stderr, &["leaves out"]);
    for rule in &lists(&suggested.stdout)[0] {
        let fields = [" workflowId=", " params.name=", " projectId="];
        assert!(fields.iter().any(|field| rule.contains(field)), "{rule}");
    }
    assert!(suggested.stdout.len() < 1 << 20);
    under(World::start().proxy(), &suggested.stdout).await;
}

#[tokio::test]
async fn a_field_that_an_agent_added_does_not_keep_the_policy_from_loading() {
    let trail = [
        json!({ "arguments": { "workflowId": "wf_a", "projectId": "added", "Input.x": null } }),
        json!({ "path": "/api/rpc/projects/listProjects" }),
        json!({ "method": "GET", "path": "/api/rpc/projects/listProjects", "websocket": true }),
        json!({ "method": "MCP", "path": "/other", "arguments": null }),
    ];
    let suggested = suggest(trail.map(call_line).concat()).await;
    let allow = [
        "projects.listProjects",
        "workflows.executeWorkflow workflowId=wf_a",
    ];
    assert_eq!(lists(&suggested.stdout)[0], allow);
    under(World::start().proxy(), &suggested.stdout).await;
}

fn message(method: &str, arguments: Value) -> String {
    call_line(json!({ "method": method, "path": "/mcp", "arguments": arguments }))
}

#[tokio::test]
async fn an_mcp_session_gives_rules_for_the_protocol_and_for_its_tools() {
    let world = World::start();
    let tool = |name| json!({ "id": 1, "method": "tools/call", "params": { "name": name } });
    let session = async |proxy: &Proxy| {
        for body in [
            json!({ "id": 0, "method": "initialize" }),
            tool("search"),
            json!({ "id": 0, "result": {} }),
        ] {
            post_json(proxy, "/mcp", body.to_string())
                .await
                .assert_status(200);
        }
        for method in ["GET", "DELETE"] {
            proxy.call(method, "/mcp", &[], "").await.assert_status(200);
        }
        let denied = post_json(proxy, "/mcp", tool("erase").to_string()).await;
        assert_eq!(denied.json()["result"]["isError"], true);
    };
    let watched = world.proxy().set("audit.output", "stdout");
    let mut proxy = watched
        .set(
            "policy.deny",
            "POST /mcp method=tools/call params.name=erase",
        )
        .ready()
        .await;
    session(&proxy).await;
    let trail = proxy.stop().await.stdout;
    let suggested = suggest(&trail).await;
    let allow = ["MCP /mcp", "POST /mcp method=tools/call params.name=search"];
    assert_eq!(lists(&suggested.stdout)[0], allow);
    assert_eq!(suggested.stderr, "");
    session(&under(world.proxy(), &suggested.stdout).await).await;
    assert_finds(&check(&suggested.stdout, &trail, &[]).await, 1, 0);
}

#[tokio::test]
async fn an_mcp_call_whose_tool_is_not_told_is_left_out() {
    let trail = [
        message("GET", Value::Null),
        message("POST", Value::Null),
        message("POST", json!({ "method": null, "params.name": null })),
        message("POST", json!({ "method": "tools/call" })),
        message("PUT", json!({})),
    ];
    let suggested = suggest(trail.concat()).await;
    assert_eq!(lists(&suggested.stdout)[0], ["MCP /mcp"]);
    assert_mentions(&suggested.stderr, &["leaves out 4 calls"]);
}

#[tokio::test]
async fn the_limits_leave_the_busiest_subject_room() {
    let at = |subject, minute| {
        call_line(json!({ "subject": subject, "time": format!("2026-03-01T10:0{minute}:00Z") }))
    };
    let trail = at("alice", 0).repeat(20) + &at("bob", 0).repeat(15) + &at("alice", 5).repeat(10);
    assert_eq!(
        lists(&suggest(trail).await.stdout)[1],
        ["90/1h workflows.executeWorkflow", "60/1m * *"]
    );
}

#[tokio::test]
async fn the_first_releases_trail_gives_rules_without_arguments_and_says_so() {
    let suggested = piped("", &["policy", "suggest", FIRST_RELEASE]).await;
    let allow = [
        "GET /chat/web/project/channel/*/stream",
        "projects.listProjects",
        "workflows.executeWorkflow",
    ];
    assert_eq!(lists(&suggested.stdout)[0], allow);
    assert_mentions(&suggested.stderr, &["no workflowId"]);
    let socket =
        call_line(json!({ "method": "GET", "path": "/socket", "status": 101, "arguments": null }));
    assert_eq!(lists(&suggest(socket).await.stdout)[0], ["WS /socket"]);
}

#[tokio::test]
async fn with_nothing_to_allow_it_prints_no_policy() {
    for trail in [String::new(), call_line(json!({ "status": 500 }))] {
        let output = piped(trail, &["policy", "suggest"]).await;
        assert_eq!((output.code, &*output.stdout), (Some(1), ""));
        assert_mentions(&output.stderr, &["audit.output"]);
    }
}
