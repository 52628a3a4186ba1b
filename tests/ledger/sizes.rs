//! What one task can make the store hold.

use crate::rig::*;

#[tokio::test]
async fn sub_agents_have_a_share_of_the_store_which_revoking_gives_back() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let root = grant(&fleet[0], "alice", &[]).await;
    let large = [("let", &*format!("v={}", "x".repeat(50_000)))];
    let mut replies = Vec::new();
    for proxy in fleet.iter().cycle().take(45) {
        replies.push(ask(proxy, &root, &large).await);
    }
    let taken = replies.iter().filter(|reply| reply.status == 200).count();
    assert!((20..=31).contains(&taken), "{taken}");
    assert_mentions(&replies[44].text(), &["2 MiB"]);
    child_of(&fleet[1], &grant(&fleet[0], "alice", &[]).await, &large).await;
    revoke(&fleet[1], &[("token", &replies[0].handle())]).await;
    child_of(&fleet[2], &root, &large).await;
}

#[tokio::test]
async fn a_child_that_fills_its_trees_share_leaves_room_for_the_roots_runs() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let root = grant(&fleet[0], "alice", &[]).await;
    let rules = Vec::from_iter((0..10).map(|name| format!("v{name} ids{name}[] {READ}")));
    let terms = Vec::from_iter(rules.iter().map(|rule| ("remember", &**rule)));
    let child = child_of(&fleet[1], &root, &terms).await;
    let ids = Value::from_iter((0..1000).map(|id| format!("{id:0190}")));
    for name in 0..10 {
        let output = json!({ format!("ids{name}"): ids });
        rpc(&fleet[name % 3], &child, READ, output)
            .await
            .assert_status(200);
    }

    let id = "e".repeat(200);
    rpc(&fleet[2], &child, RUN, json!({ "executionId": id })).await;
    for (handle, runs) in [(&root, json!([[id], 0])), (&child, json!([[], 1]))] {
        let told = who(&fleet[0], handle).await;
        assert_eq!(
            json!([told["values"]["execution"], told["unsettled"]]),
            runs
        );
    }
}
