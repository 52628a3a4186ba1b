//! Procedures' names, and what is said of a malformed rule.

use serde_json::json;

use super::{RUN, envelope, post_json, put, with_folder};
use crate::grants::ask;
use crate::support::check::assert_mentions;
use crate::support::token_endpoint::JSON;
use crate::support::{World, jwt};

#[tokio::test]
async fn a_procedure_stands_for_its_path_under_any_method() {
    let world = World::start();
    let launch = world.proxy().set(
        "policy.allow",
        "workflows.get*, secrets.*, integrations.github.*",
    );
    let proxy = launch.set("policy.deny", "*.delete*").ready().await;
    for (method, path, status) in [
        ("POST", "/api/rpc/workflows/getExecution", 200),
        ("PUT", "/api/rpc/Workflows.getExecutionTrace/", 200),
        ("POST", "/api/rpc/integrations/github/listRepos", 200),
        ("POST", "/api/rpc/secrets/getSecretValues", 200),
        ("POST", "/api/rpc/workflows/executeWorkflow", 403),
        ("POST", "/api/rpc/other/workflows/getExecution", 403),
        ("POST", "/workflows/getExecution", 403),
        ("DELETE", "/api/rpc/secrets/deleteSecretValue", 403),
    ] {
        assert_eq!(
            proxy.call(method, path, &[], "").await.status,
            status,
            "{path}"
        );
    }
    assert_eq!(world.upstream.call_count(), 4);
}

#[tokio::test]
async fn a_layer_can_declare_procedures_and_fields_for_itself_alone() {
    let world = World::start();
    let launch = with_folder(&world).set("users.mode", "optional");
    let declared = "procedures = ['robots.stop robotId']\n";
    put(
        &launch,
        "a.toml",
        format!("{declared}deny = ['robots.stop robotId=r1']"),
    );
    let proxy = (launch.clone())
        .set(
            "policy.procedures",
            "billing.pay, workflows.executeWorkflow dryRun",
        )
        .set(
            "policy.deny",
            "billing.pay, workflows.* dryRun=false workflowId=a",
        )
        .ready()
        .await;
    let alice = jwt::for_subject("alice");
    let terms = [
        ("allow", "* *"),
        ("limit", "1 robots.start"),
        ("procedure", "robots.start"),
    ];
    let handle = ask(&proxy, &alice, &terms).await.handle();
    for (procedure, input, status) in [
        ("billing/pay", json!({}), 403),
        ("robots/stop", json!({ "robotId": "r1" }), 403),
        ("robots/stop", json!({ "robotId": "r2" }), 200),
        ("robots/start", json!({}), 200),
        ("robots/start", json!({}), 429),
        (
            "workflows/executeWorkflow",
            json!({ "workflowId": "a", "dryRun": false }),
            403,
        ),
    ] {
        let (path, headers) = (
            format!("/api/rpc/{procedure}"),
            [JSON[0], ("Swirls-Subject-Token", &handle)],
        );
        let reply = proxy.call("POST", &path, &headers, envelope(input)).await;
        assert_eq!(reply.status, status, "{procedure}");
    }
    for (key, value, cause) in [
        ("policy.narrow.deny", "robots.stop", "no known procedure"),
        ("policy.procedures", "robots.*", "one procedure's name"),
        ("policy.procedures", "robots.stop input.id", "one plain key"),
    ] {
        let output = launch.clone().set(key, value).run().await;
        assert_eq!(output.code, Some(2), "{value}");
        assert_mentions(&output.stderr, &[key, cause]);
    }
}

#[tokio::test]
async fn an_allow_condition_never_holds_for_a_procedure_that_lacks_its_field() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("policy.allow", "workflows.* projectId=p")
        .ready()
        .await;
    let body = envelope(json!({ "projectId": "p", "workflowId": "wf_refund" }));
    for (procedure, status) in [
        ("listWorkflows", 200),
        ("executeWorkflow", 403),
        ("EXECUTEWORKFLOW/", 403),
        ("newOne", 200),
    ] {
        let reply = post_json(&proxy, &format!("/api/rpc/workflows/{procedure}"), &body).await;
        assert_eq!(reply.status, status, "{procedure}");
    }
}

#[tokio::test]
async fn post_stands_for_every_method_where_it_stops_an_rpc() {
    let world = World::start();
    let proxy = (world
        .proxy()
        .set("policy.deny", "POST /api/rpc/idp/*, POST /api/forms/*"))
    .set("policy.limits", "1/1h POST /api/*")
    .ready()
    .await;
    for (method, path, status) in [
        ("PUT", "/api/rpc/idp/register", 403),
        ("GET", "/api/rpc/idp.list", 403),
        ("POST", "/api/forms/contact", 403),
        ("GET", "/api/forms/contact", 200),
        ("DELETE", RUN, 200),
        ("PATCH", RUN, 429),
    ] {
        assert_eq!(
            proxy.call(method, path, &[], "").await.status,
            status,
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn a_malformed_rule_names_its_file_line_column_and_fix() {
    let world = World::start();
    for (name, text, position, fix) in [
        (
            "a.toml",
            "deny = [\n  \"idp.*\",\n  \"a.b x!=1\",\n]",
            "line 3, column 9",
            "deny rule",
        ),
        (
            "a.yaml",
            "policy:\n  allow:\n    - a.b x<=ten\n",
            "line 3, column 14",
            "one number",
        ),
        (
            "a.yml",
            "limits: ['20 idp.*']",
            "line 1, column 11",
            "20/1h",
        ),
        (
            "a.toml",
            "limits = ['20/1y a.b']",
            "line 1, column 12",
            "31d",
        ),
        ("a.toml", "\nalow = ['a.b']", "line 2, column 1", "allow"),
        (
            "a.toml",
            "deny = ['idp.*']\nmode = 'watch'",
            "line 2",
            "observe",
        ),
        ("a.yaml", "deny:\n  - * /mcp\n", "line 2", "in quotes"),
    ] {
        let launch = world.proxy();
        launch.write(name, text);
        let output = launch.args(&["policy", "check", name]).run().await;
        assert_eq!(output.code, Some(2), "{text}");
        assert_mentions(&output.stderr, &[name, position, fix]);
    }
}

#[tokio::test]
async fn rules_have_limits_of_their_own() {
    let world = World::start();
    let conditions = |range: std::ops::Range<u32>| {
        range.fold("POST /a".to_owned(), |rule, field| {
            format!("{rule} f{field}=1")
        })
    };
    let fields = |count: u32| (0..count).map(|n| conditions(n..n + 1)).collect::<Vec<_>>();
    for (rules, limit) in [
        (vec![conditions(0..17)], "16 conditions"),
        (fields(65), "64 different fields"),
        (vec![format!("POST /a {}=1", "f".repeat(201))], "200 bytes"),
        (vec![format!("POST /a f={}", "v".repeat(1 << 16))], "64 KiB"),
    ] {
        let output = world.proxy().set("policy.deny", json!(rules)).run().await;
        assert_eq!(output.code, Some(2));
        assert_mentions(&output.stderr, &[limit]);
    }
    let most = [fields(64), vec![conditions(0..16)]].concat();
    world.proxy().set("policy.deny", json!(most)).ready().await;
}

#[tokio::test]
async fn a_call_that_takes_too_much_work_to_judge_is_denied_unless_the_layer_only_observes() {
    let world = World::start();
    let searches = Vec::from_iter((0..100).map(|n| format!("*word{n}*"))).join("|");
    let rules = json!([format!("* /talk text={searches}")]);
    let text = |length| json!({ "text": "x".repeat(length) }).to_string();
    for (mode, status) in [("enforce", 403), ("observe", 200)] {
        let launch = world
            .proxy()
            .set("policy.deny", &rules)
            .set("policy.mode", mode);
        let proxy = launch
            .set("policy.narrow.allow", "* * text=x*")
            .ready()
            .await;
        post_json(&proxy, "/talk", text(30_000))
            .await
            .assert_status(200);
        let reply = post_json(&proxy, "/talk", text(50_000)).await;
        assert_eq!(reply.status, status, "{mode}");
        assert_eq!(reply.text().contains("too much work"), status == 403);
    }
}

#[tokio::test]
async fn a_policy_of_a_mebibyte_is_far_from_too_much_work() {
    let world = World::start();
    let launch = with_folder(&world);
    let rules = (0..20_000).map(|n| format!("workflows.executeWorkflow workflowId=wf_{n}"));
    put(
        &launch,
        "a.json",
        json!({ "deny": Vec::from_iter(rules) }).to_string(),
    );
    let proxy = launch.ready().await;
    for (workflow, status) in [("wf_a", 200), ("wf_19999", 403)] {
        let reply = post_json(&proxy, RUN, envelope(json!({ "workflowId": workflow }))).await;
        assert_eq!(reply.status, status, "{workflow}");
    }
}
