//! Conditions on a call's arguments and on its subject.

use serde_json::{Value, json};

use super::{NEVER_X, ONLY_A, RUN, envelope, post_json, run, run_as};
use crate::support::check::assert_mentions;
use crate::support::{World, jwt};

#[tokio::test]
async fn every_condition_of_an_allow_rule_must_hold() {
    let world = World::start();
    let rule = "workflows.executeWorkflow workflowId=wf_triage|wf_reply_* input.user=$subject input.amount<=100";
    let launch = world.proxy().set("users.mode", "optional");
    let proxy = launch.set("policy.allow", rule).ready().await;
    let alice = jwt::for_subject("alice");
    let call = async |workflow: &str, user: &str, amount: Value| {
        let input = json!({ "workflowId": workflow, "input": { "user": user, "amount": amount } });
        run_as(&proxy, &alice, input).await
    };
    assert_eq!(
        call("wf_triage", "alice", json!(100)).await.subject(),
        "alice"
    );
    assert_eq!(
        call("wf_reply_2", "alice", json!(-0.5)).await.subject(),
        "alice"
    );
    for (workflow, user, amount, blamed) in [
        ("wf_refund", "alice", json!(1), "`workflowId`"),
        ("WF_TRIAGE", "alice", json!(1), "`workflowId`"),
        ("wf_triage", "bob", json!(1), "`input.user`"),
        ("wf_triage", "$subject", json!(1), "`input.user`"),
        ("wf_triage", "alice", json!(100.01), "`input.amount`"),
        ("wf_triage", "alice", json!("1"), "`input.amount`"),
    ] {
        let message = call(workflow, user, amount)
            .await
            .assert_error(403, "POLICY_DENIED");
        assert_mentions(&message, &["policy.allow", blamed]);
    }
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn doubt_goes_against_the_call_in_each_list() {
    let world = World::start();
    let condition = "workflows.executeWorkflow input.kind=x";
    let allowing = world.proxy().set("policy.allow", condition).ready().await;
    let denying = world.proxy().set("policy.deny", condition).ready().await;
    let limiting = world
        .proxy()
        .set("policy.limits", format!("1/1h {condition}"))
        .ready()
        .await;
    let body = |input: &str| format!(r#"{{"json":{{"input":{input}}}}}"#);
    post_json(&limiting, RUN, body(r#"{"kind":"x"}"#))
        .await
        .assert_status(200);
    for (input, is_allowed, is_denied) in [
        (r#"{"kind":"x"}"#, true, true),
        (r#"{"\u006bind":"\u0078"}"#, true, true),
        (r#"{"kind":"X"}"#, false, true),
        (r#"{"kind":" x\n"}"#, false, true),
        (r#"{"kind":null}"#, false, true),
        (r#"{"kind":["x"]}"#, false, true),
        (r#"{"kind":{}}"#, false, true),
        (r#"[{"kind":"y"}]"#, false, true),
        ("null", false, true),
        (r#""text""#, false, true),
        (r#"{"kind":"y"}"#, false, false),
        (r#"{"kind":7}"#, false, false),
        (r#"{"other":"x"}"#, false, false),
    ] {
        let mut seen = Vec::new();
        for proxy in [&allowing, &denying, &limiting] {
            seen.push(post_json(proxy, RUN, body(input)).await.status);
        }
        let unless = |is_refused, status| if is_refused { status } else { 200 };
        assert_eq!(
            seen,
            [
                unless(!is_allowed, 403),
                unless(is_denied, 403),
                unless(is_denied, 429)
            ],
            "{input}"
        );
    }
}

#[tokio::test]
async fn a_value_in_quotes_is_literal_wherever_the_rule_is_set() {
    let world = World::start();
    let rule = r#"workflows.executeWorkflow workflowId="*"|"a, \"b\" | c""#;
    let file = format!("[policy]\nallow = ['{rule}']");
    for launch in [
        world
            .proxy()
            .set("policy.allow", format!("secrets.*, {rule}")),
        world.proxy().set("policy.allow", json!([rule])),
        world
            .proxy()
            .args(&["--set", &format!("policy.allow={rule}")]),
        world
            .proxy()
            .env("SWIRLS_PROXY_CONFIG", world.proxy().write("c.toml", file)),
    ] {
        let proxy = launch.ready().await;
        for (workflow, status) in [
            ("*", 200),
            (r#"a, "b" | c"#, 200),
            ("wf_a", 403),
            ("c", 403),
        ] {
            assert_eq!(run(&proxy, workflow).await.status, status, "{workflow}");
        }
    }
}

#[tokio::test]
async fn a_rule_can_test_who_calls_by_the_chosen_claim() {
    let world = World::start();
    world.write_jwt(jwt::mint(json!({ "email": "robot@corp.test" })));
    let launch = (world.proxy().set("users.mode", "optional"))
        .set("audit.subject_claim", "email")
        .set("policy.allow", "* * $subject=*@corp.test")
        .set("policy.deny", "* * $subject=eve@corp.test");
    let proxy = launch.ready().await;
    assert_eq!(run(&proxy, "wf_a").await.subject(), "workload");
    for (email, status) in [
        (json!("alice@corp.test"), 200),
        (json!("alice@other.test"), 403),
        (json!("Eve@corp.test"), 403),
        (json!(null), 403),
    ] {
        let user = jwt::mint(json!({ "sub": "someone", "email": email }));
        assert_eq!(
            run_as(&proxy, &user, json!({})).await.status,
            status,
            "{email}"
        );
    }
    let forged = jwt::forge(json!({ "email": "alice@corp.test" }));
    run_as(&proxy, &forged, json!({}))
        .await
        .assert_error(401, "USER_TOKEN_REJECTED");
    assert_eq!(world.upstream.call_count(), 2);
}

#[tokio::test]
async fn a_subject_is_never_a_pattern() {
    let world = World::start();
    let launch = world.proxy().set("users.mode", "optional");
    let proxy = launch
        .set("policy.allow", "* * input.user=$subject")
        .ready()
        .await;
    for subject in ["*", "alice|bob"] {
        let user = jwt::for_subject(subject);
        for (named, status) in [("alice", 403), (subject, 200)] {
            let reply = run_as(&proxy, &user, json!({ "input": { "user": named } })).await;
            assert_eq!(reply.status, status, "{subject} as {named}");
        }
    }
}

#[tokio::test]
async fn mcp_tools_are_judged_by_the_same_conditions() {
    let world = World::start();
    let allow = "POST /tools method=tools/list, POST /tools method=tools/call params.name=search_*";
    let allowing = world.proxy().set("policy.allow", allow).ready().await;
    let denying = world
        .proxy()
        .set("policy.deny", "* /tools params.name=delete_*")
        .ready()
        .await;
    let tool = |name| json!({ "id": 1, "method": "tools/call", "params": { "name": name } });
    for (body, statuses) in [
        (json!({ "method": "tools/list" }).to_string(), [200, 200]),
        (tool("search_docs").to_string(), [200, 200]),
        (tool("send_mail").to_string(), [403, 200]),
        (tool("delete_all").to_string(), [403, 403]),
        (json!([tool("search_docs")]).to_string(), [403, 403]),
        (envelope(tool("search_docs")), [403, 200]),
        // Go's decoder takes a key in any letter case.
        (
            r#"{"method":"tools/call","params":{"name":"search_a","NAME":"delete_all"}}"#.into(),
            [400, 400],
        ),
        (
            r#"{"method":"tools/call","paramſ":{"name":"delete_all"}}"#.into(),
            [400, 400],
        ),
    ] {
        // Elsewhere than at /mcp, a refusal has the proxy's usual shape.
        let seen = [
            post_json(&allowing, "/tools", &body).await,
            post_json(&denying, "/tools", &body).await,
        ];
        assert_eq!(seen.map(|reply| reply.status), statuses, "{body}");
    }
    denying.get("/tools").await.assert_status(200);
}

#[tokio::test]
async fn a_call_that_is_denied_for_its_arguments_costs_no_exchange() {
    let world = World::start();
    let launch = world
        .proxy()
        .unset("source.path")
        .set("users.mode", "required");
    let proxy = launch
        .set("policy.allow", ONLY_A)
        .set("policy.deny", NEVER_X)
        .ready()
        .await;
    let alice = jwt::for_subject("alice");
    for (workflow, blamed) in [("wf_x", "policy.deny"), ("wf_b", "policy.allow")] {
        let reply = run_as(&proxy, &alice, json!({ "workflowId": workflow })).await;
        assert_mentions(&reply.assert_error(403, "POLICY_DENIED"), &[blamed]);
    }
    assert_eq!(world.auth.exchange_count(), 0);
}
