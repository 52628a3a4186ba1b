//! One check of rules, wherever they are given.

use serde_json::json;

use super::{logged, put, with_folder};
use crate::grants::ask;
use crate::support::check::assert_mentions;
use crate::support::{World, jwt};

/// Each with its list, and what the message must offer in its place.
const REFUSED: &[(&str, &str, &str)] = &[
    ("deny", "secret.*", "`secrets.*`"),
    ("deny", "client.idp.register", "`idp.register`"),
    ("deny", "robots.start", "`procedures`"),
    ("deny", "* /api/rpc/secrets", "`* /api/rpc/secrets/*`"),
    ("deny", "* /API/rpc/secret.*", "`* /api/rpc/secrets/*`"),
    ("deny", "* /rpc/secrets/*", "`* /api/rpc/secrets/*`"),
    ("deny", "* /api/idp/register", "`* /api/rpc/idp/register`"),
    ("deny", "* /swirls.ai/api/*", "`* /api/*`"),
    ("deny", "* /api/rcp/secrets/*", "`* /api/rpc/secrets/*`"),
    ("deny", "* /api/rpc", "`* /api/rpc/*`"),
    ("deny", "* /chat/web/p", "`* /chat/web/p/*`"),
    ("deny", "GET /api/rpc/secrets/*", "`* /api/rpc/secrets/*`"),
    (
        "deny",
        "* /api/rpc/(secrets|idp)/*",
        "`* /api/rpc/secrets/*`",
    ),
    ("deny", "* /a,/b", "`* /a`, with a rule for each"),
    ("deny", "* /mcp/.*", "`* /mcp/*`"),
    ("deny", "* /mcp\u{200b}", "`* /mcp`"),
    ("deny", "workflows.* workflowId=wf_.*", "`wf_*`"),
    ("deny", "* * workflowid=wf_x", "`workflowId`"),
    ("deny", "* /api/* Input.amount>=5", "`input.amount`"),
    (
        "deny",
        "workflows.executeWorkflow workflow_id=a",
        "`workflowId`",
    ),
    (
        "deny",
        "workflows.getExecution executionId=a",
        "`workflows.getExecution executionId`",
    ),
    (
        "deny",
        "workflows.* projectId=p workflowId=a",
        "a rule for each",
    ),
    ("deny", "* /mcp method=a method=b", "`method=a|b`"),
    ("deny", "* /mcp method=a|method=b", "`method=a|b`"),
    ("deny", "* * input.n>=100 input.n<=0", "two rules"),
    ("deny", "* * subject=eve", "`$subject`"),
    ("deny", "MCP /mcp", "`* /mcp`"),
    (
        "limits",
        "3/1h * /api/rpc/workflows/executeWorkflo",
        "`3/1h * /api/rpc/workflows/executeWorkflow`",
    ),
    (
        "limits",
        "3/1h workflow.executeWorkflow",
        "`3/1h workflows.executeWorkflow`",
    ),
    (
        "allow",
        "workflows.executeWorkflow amount<=100",
        "`input.amount`",
    ),
    (
        "allow",
        "GET /chat/web/:project/<channel>",
        "`GET /chat/web/*/*`",
    ),
    ("allow", "* * sub=alice", "`$subject`"),
    (
        "allow",
        "POST /mcp method=tools/call name=a",
        "`params.name`",
    ),
    ("deny", "* /mcp/* params.Name=a", "`params.name`"),
    ("deny", "* /mcp params.query=a", "`params.arguments.query`"),
    (
        "allow",
        "workflows.getExecution executionId=a",
        "takes `id`",
    ),
    ("deny", "* /(a|b)/(c|d)", "a rule for each choice"),
    ("allow", "MCP /mcp/*", "`MCP /mcp`"),
    ("allow", "MCP /api/rpc/idp/register", "`MCP /mcp`"),
    ("allow", "MCP /Chat/web/p/c", "`MCP /mcp`"),
];

const TAKEN: &[&str] = &[
    "POST /api/forms/*",
    "POST /triggers/forms/*",
    "POST /api/rpc/idp/*",
    "* /api/rpc/secrets.*",
    "* /.well-known/a:b+c",
    "* /secrets",
    "* /files/report%2E*",
    r#"* /mcp params.name="git."* params.arguments.force=true"#,
    "* /files/%3Aid",
    "* /%73ecrets/*",
    "*.delete*",
    "workflows.* projectId=a",
    "* * params.name=drop_*",
    "* /mail subject=hello",
    "* * input.n>=0 input.n<=100",
];

#[tokio::test]
async fn a_rule_that_would_widen_access_is_refused_everywhere_with_what_to_write() {
    let world = World::start();
    let proxy = world.proxy().set("users.mode", "optional").ready().await;
    let alice = jwt::for_subject("alice");
    for (list, rule, meant) in REFUSED {
        let launch = world.proxy();
        launch.write("a.toml", format!("\n{list} = {}", json!([rule])));
        let key = format!("policy.narrow.{list}");
        for (run, place) in [
            (
                launch.clone().args(&["policy", "check", "a.toml"]),
                "line 2",
            ),
            (launch.clone().set(&key, json!([rule])), &key),
        ] {
            let output = run.run().await;
            assert_eq!(output.code, Some(2), "{rule}");
            assert_mentions(&output.stderr, &[place, meant]);
        }
        let field = list.trim_end_matches('s');
        let reply = ask(&proxy, &alice, &[("allow", "* *"), (field, rule)]).await;
        assert_eq!(reply.status, 400, "{rule}");
        assert_mentions(&reply.text(), &[meant]);
    }
}

#[tokio::test]
async fn a_sound_rule_is_taken_without_a_word() {
    let world = World::start();
    let launch = world.proxy().set("users.mode", "optional");
    launch.write("a.json", json!({ "deny": TAKEN }).to_string());
    let checked = launch
        .clone()
        .args(&["policy", "check", "a.json"])
        .run()
        .await;
    assert_eq!((checked.code, &*checked.stderr), (Some(0), ""));
    let mut terms = Vec::from_iter(TAKEN.iter().map(|rule| ("deny", *rule)));
    terms.push(("allow", "* *"));
    let (proxy, alice) = (launch.ready().await, jwt::for_subject("alice"));
    ask(&proxy, &alice, &terms).await.assert_status(200);
}

#[tokio::test]
async fn a_rule_that_opens_nothing_by_its_slip_gets_a_warning_from_the_start_doctor_and_check() {
    let world = World::start();
    let suspects = [
        (
            "allow",
            "workflows.executeWorkflows",
            "`workflows.executeWorkflow`",
        ),
        ("allow", "* /chat", "`* /chat/*`"),
        ("allow", "* /mcp method=a method=b", "`method=a|b`"),
        ("deny", "DELETE *", "`*.delete*`"),
    ];
    let launch = with_folder(&world);
    for (number, (list, rule, meant)) in suspects.iter().enumerate() {
        put(
            &launch,
            &format!("{number}.toml"),
            format!("\n{list} = [{rule:?}]"),
        );
        let file = format!("rules/{number}.toml");
        let checked = launch.clone().args(&["policy", "check", &file]).run().await;
        assert_eq!(checked.code, Some(0), "{checked:?}");
        assert_mentions(&checked.stderr, &[&file, "line 2", rule, meant]);
    }
    let meant = suspects.map(|(.., meant)| meant);
    let warnings = logged(&launch.ready().await, "WARN", meant[meant.len() - 1]).await;
    assert_mentions(&warnings.concat(), &meant);
    let doctor = launch.args(&["doctor", "--json"]).run().await;
    assert_mentions(&doctor.stdout, &meant);
}

#[tokio::test]
async fn an_encoded_star_is_no_wildcard() {
    let world = World::start();
    let proxy = world
        .proxy()
        .set("policy.allow", "GET /files/%2A, GET /a%2a*")
        .ready()
        .await;
    for (path, status) in [
        ("/files/*", 200),
        ("/files/%2a", 200),
        ("/files/x", 403),
        ("/files", 403),
        ("/a*b", 200),
        ("/ab", 403),
    ] {
        assert_eq!(proxy.get(path).await.status, status, "{path}");
    }
}
