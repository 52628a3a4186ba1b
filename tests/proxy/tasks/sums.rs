//! Limits that add up a field.

use futures_util::future::join_all;
use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;

#[tokio::test]
async fn a_sum_is_exact_in_millionths_and_a_refused_call_spends_nothing() {
    let (_world, proxy) = start().await;
    let terms = [("limit", "1 sum(n) POST /a"), ("limit", "6 POST /a")];
    let agent = Agent::new(&proxy, &terms).await;
    for (amount, status, left) in [
        ("0.1", 200, 0.9),
        ("2e-1", 200, 0.7),
        ("1e-400", 200, 0.699999),
        ("0.0000016", 200, 0.699997),
        ("-1", 403, 0.699997),
        ("-1e-400", 403, 0.699997),
        (r#""0.1""#, 403, 0.699997),
        ("null", 403, 0.699997),
        ("true", 403, 0.699997),
        ("[0]", 403, 0.699997),
        ("0.699998", 429, 0.699997),
        ("1e999", 429, 0.699997),
        ("0.6999974", 200, 0.0),
        ("1e-9", 429, 0.0),
        ("-0", 200, 0.0),
    ] {
        let body = format!(r#"{{"n":{amount}}}"#);
        agent.assert_posts("/a", &[(&body, status)]).await;
        assert_eq!(
            agent.who().await["limits"][0]["remaining"],
            left,
            "{amount}"
        );
    }
    let refusal = agent.send("POST", "/a", "{}").await;
    assert_mentions(&refusal.assert_error(403, "POLICY_DENIED"), &["sum(n)"]);
    agent.assert_posts("/other", &[("{}", 200)]).await;
}

#[tokio::test]
async fn a_sum_of_a_list_adds_every_item() {
    let (_world, proxy) = start().await;
    let agent = Agent::new(&proxy, &[("limit", "1_000_000_000 sum([].p) * *")]).await;
    let cases = [
        (r#"[{"p":999999990},{"p":4}]"#, 200),
        (r#"[{"p":9},{"p":-5}]"#, 403),
        (r#"[{"p":1},{}]"#, 403),
        ("[]", 403),
        (r#"[{"p":3},{"p":3.000001}]"#, 429),
        (r#"[{"p":3},{"p":3}]"#, 200),
    ];
    agent.assert_posts("/a", &cases).await;
}

#[tokio::test]
async fn fifty_calls_at_once_from_one_tree_spend_exactly_its_sum() {
    let (world, proxy) = start().await;
    let limit = [("limit", &*format!("500 sum(input.amount) {RUN}"))];
    let root = Agent::new(&proxy, &limit).await;
    let child = root.child(&limit).await;
    let tree = [&root, &child, &child.child(&limit).await];
    let refund = json!({ "input": { "amount": 20 } });
    let replies = join_all((0..50).map(|n| tree[n % 3].run(refund.clone()))).await;
    let count = |status| replies.iter().filter(|one| one.status == status).count();
    assert_eq!([count(200), count(429)], [25, 25]);
    assert_eq!(world.upstream.call_count(), 25);
}

#[tokio::test]
async fn a_policy_adds_up_for_each_subject_over_a_period() {
    let (_world, launch) = echoing();
    let proxy = launch
        .set("policy.limits", "10/1h sum(n) * *")
        .ready()
        .await;
    let (one, other) = (Agent::new(&proxy, &[]).await, Agent::new(&proxy, &[]).await);
    one.assert_posts("/a", &[(r#"{"n":7}"#, 200)]).await;
    for (body, may_wait) in [(r#"{"n":4}"#, true), (r#"{"n":11}"#, false)] {
        let refusal = other.send("POST", "/a", body).await;
        refusal.assert_error(429, "LIMIT_REACHED");
        assert_eq!(refusal.header("retry-after").is_some(), may_wait);
    }
    other.assert_posts("/a", &[(r#"{"n":3}"#, 200)]).await;
    let (proxy, handle) = (&*proxy, grant(&proxy, "bob", &[]).await);
    let bobs = Agent { proxy, handle };
    bobs.assert_posts("/a", &[(r#"{"n":10}"#, 200)]).await;
}
