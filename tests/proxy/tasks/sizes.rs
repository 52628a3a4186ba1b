//! A sub-agent's rules are written by an agent, at any size and cost.

use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;

/// With the least memory that a proxy can have.
async fn start() -> (World, Proxy) {
    let (world, launch) = echoing();
    (world, launch.set("max_connections", 1024).ready().await)
}

async fn start_in_memory() -> (World, Proxy) {
    let (world, launch) = echoing();
    let launch = launch.in_memory().set("max_connections", 1024);
    (world, launch.ready().await)
}

#[tokio::test]
async fn large_children_use_up_only_their_own_trees_share() {
    let (_world, proxy) = start_in_memory().await;
    let root = Agent::new(&proxy, &[]).await;
    let rule = format!("* * k={}b", "a|".repeat(5000));
    let mut replies = Vec::new();
    for _ in 0..40 {
        replies.push(root.ask(&[("allow", &rule)]).await.status);
    }
    assert_eq!((replies[0], replies[39]), (200, 503));
    let other = Agent::new(&proxy, &[]).await.child(&[]).await;
    for agent in [root, other] {
        agent.assert_posts("/a", &[("", 200)]).await;
    }
}

#[tokio::test]
async fn a_path_of_names_is_given_up_on_when_it_costs_too_much() {
    let (_world, proxy) = start().await;
    let rule = format!("GET /*{}", "/$v".repeat(8000));
    let root = Agent::new(&proxy, &[]).await;
    let child = root.child(&[("let", "v=a"), ("allow", &rule)]).await;
    let refusal = child.send("GET", &"/a".repeat(15_000), "").await;
    assert_mentions(
        &refusal.assert_error(403, "POLICY_DENIED"),
        &["too much work"],
    );
}

#[tokio::test]
async fn no_field_of_a_childs_changes_what_an_ancestor_reads() {
    let (_world, proxy) = start().await;
    let root = Agent::new(&proxy, &[("deny", "* * input.k[].s=bad")]).await;
    let bad = r#"{"json":{"input":{"k":[{"s":"good"},{"s":"bad"}]}}}"#;
    let retyped = r#"{"json":{"input":{"k":[{"s":"1"}]}},"meta":[[0,"input","k",0,"s"]]}"#;
    for field in [
        "[]",
        "input",
        "input[]",
        "input.k.0",
        "input.k[][]",
        "input.k[].s[]",
    ] {
        let rule = format!("v id * * {field}=1");
        let child = root.child(&[("remember", &rule)]).await;
        child
            .assert_posts(RUN_PATH, &[(bad, 403), (retyped, 400)])
            .await;
    }
}

#[tokio::test]
async fn a_childs_values_never_crowd_out_an_ancestors() {
    let (_world, proxy) = start().await;
    let root = Agent::new(&proxy, &[("remember", "v ids[] * *")]).await;
    let rules = Vec::from_iter((0..32).map(|name| format!("v{name} ids[] * *")));
    let terms = Vec::from_iter(rules.iter().map(|rule| ("remember", &**rule)));
    let child = root.child(&terms).await;
    let ids = Value::from_iter((0..1000).map(|id| id.to_string()));
    child.run(json!({ "executionId": "e1", "ids": ids })).await;
    let values = json!({ "execution": ["e1"], "session": [], "v": ids });
    assert_eq!(root.who().await["values"], values);
    let own = child.who().await["values"].clone();
    let sets = own.as_object().unwrap().values();
    let kept: usize = sets.map(|set| set.as_array().unwrap().len()).sum();
    assert_eq!(kept, 10_000 - 1001);
}

#[tokio::test]
async fn a_run_whose_id_finds_no_room_stays_unsettled() {
    let (world, proxy) = start_in_memory().await;
    let root = Agent::new(&proxy, &[]).await;
    let rules = Vec::from_iter((0..32).map(|name| format!("v{name} [] POST /{name}")));
    let terms = Vec::from_iter(rules.iter().map(|rule| ("remember", &**rule)));
    let child = root.child(&terms).await;
    let ids = Value::from_iter((0..1000).map(|id| format!("{id:0100}"))).to_string();
    for name in 0..32 {
        let path = format!("/{name}");
        (world.upstream).on(&path, async |call| reply(200, &[JSON], call.body));
        child.assert_posts(&path, &[(&ids, 200)]).await;
    }
    child.run(json!({ "executionId": "e1" })).await;
    let who = root.who().await;
    let runs = json!([who["values"]["execution"], who["unsettled"]]);
    assert_eq!(runs, json!([[], 1]));
}
