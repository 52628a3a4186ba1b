//! Limits and sums hold across all proxies, under calls at once.

use futures_util::future::join_all;

use crate::rig::*;

/// Makes 200 calls at once, across the fleet and these credentials. Returns the amounts admitted.
async fn rush(fleet: &[Proxy; 3], credentials: &[&String], amounts: &[u32]) -> Vec<u32> {
    let calls = (0..200).map(async |n| {
        let (credential, amount) = (
            credentials[n / 3 % credentials.len()],
            amounts[n % amounts.len()],
        );
        let input = json!({ "input": { "amount": amount } });
        let reply = rpc(&fleet[n % 3], credential, RUN, input).await;
        if reply.status != 200 {
            reply.assert_error(429, "LIMIT_REACHED");
        }
        (reply.status == 200).then_some(amount)
    });
    join_all(calls).await.into_iter().flatten().collect()
}

#[tokio::test]
async fn a_grant_admits_exactly_its_limit_and_its_sum() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    for (limit, admitted) in [
        ("3", 3),
        ("3/1h", 3),
        ("500 sum(input.amount)", 25),
        ("500/1h sum(input.amount)", 25),
    ] {
        let before = site.world.upstream.call_count();
        let handle = grant(&fleet[0], "alice", &[("limit", &format!("{limit} {RUN}"))]).await;
        assert_eq!(rush(&fleet, &[&handle], &[20]).await.len(), admitted);
        assert_eq!(site.world.upstream.call_count() - before, admitted);
        assert_eq!(remaining(&fleet[2], &handle).await, 0);
    }
}

#[tokio::test]
async fn a_policy_admits_exactly_its_limit_and_its_sum_whatever_a_user_brings() {
    for (limit, admitted) in [("3/1h", 3), ("500/1h sum(input.amount)", 25)] {
        let mut site = Site::start().await;
        site.launch = site.launch.set("policy.limits", format!("{limit} {RUN}"));
        let fleet = site.fleet().await;
        let handle = grant(&fleet[0], "alice", &[]).await;
        let child = child_of(&fleet[1], &handle, &[]).await;
        let credentials = [&handle, &child, &jwt::for_subject("alice")];
        assert_eq!(rush(&fleet, &credentials, &[20]).await.len(), admitted);
        assert_eq!(site.world.upstream.call_count(), admitted);

        let input = json!({ "input": { "amount": 20 } });
        let bobs = rpc(&fleet[2], &jwt::for_subject("bob"), RUN, input).await;
        bobs.assert_status(200);
    }
}

#[tokio::test]
async fn a_tree_spends_its_roots_sum_and_a_refused_call_spends_nothing() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let sum = ("limit", &*format!("500 sum(input.amount) {RUN}"));
    let root = grant(&fleet[0], "alice", &[("limit", "1000 * *"), sum]).await;
    let child = child_of(&fleet[1], &root, &[sum]).await;
    let grandchild = child_of(&fleet[2], &child, &[sum]).await;

    let admitted = rush(&fleet, &[&root, &child, &grandchild], &[7, 130, 19, 501]).await;
    let spent: u32 = admitted.iter().sum();
    let limits = &who(&fleet[1], &root).await["limits"];
    assert_eq!(limits[0]["remaining"], 1000 - admitted.len());
    assert_eq!(
        limits[1]["remaining"].as_f64(),
        Some(500.0 - f64::from(spent))
    );
    assert!((494..=500).contains(&spent), "{spent}");
    assert_eq!(site.world.upstream.call_count(), admitted.len());
}

#[tokio::test]
async fn a_user_never_has_more_grants_than_their_cap() {
    let mut site = Site::start().await;
    site.launch = site.launch.set("grants.max_per_user", 4);
    let (fleet, alice) = (site.fleet().await, jwt::for_subject("alice"));
    let requests = (0..60).map(|n| ask(&fleet[n % 3], &alice, &[("label", "task")]));
    let mut refusals = join_all(requests).await;
    refusals.retain(|reply| reply.status != 200);
    assert_eq!(refusals.len(), 56);
    for refusal in refusals {
        refusal.assert_oauth_error(400, "LIMIT_REACHED", "invalid_request");
    }
    assert_eq!(sign_out(&fleet[1], "alice").await, 4);
}

#[tokio::test]
async fn the_replicas_of_a_workload_share_its_count_and_another_workload_has_its_own() {
    let mut site = Site::start().await;
    site.launch = site.launch.set("users.mode", "off");
    for workload in ["billing", "support"] {
        site.launch = (site.launch).set_file("source.path", jwt::for_subject(workload));
        assert_eq!(
            use_up(&site.fleet().await, "swirls-proxy", LIMITED).await,
            5
        );
    }
}
