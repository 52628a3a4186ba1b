//! Which calls go to the store, and what becomes of one whose answer is lost.

use crate::rig::*;

#[tokio::test]
async fn a_call_that_needs_no_ledger_makes_no_trip() {
    let site = Site::start().await;
    let launch = site.launch.clone().set("users.mode", "optional");
    let launch = launch.set("source.path", site.world.jwt_path().display());
    let proxy = launch.set("policy.deny", "* /denied").ready().await;
    let alice = jwt::for_subject("alice");
    send(&proxy, &alice, LIMITED).await.assert_status(200);

    let before = site.store.work_done();
    for _ in 0..20 {
        assert_eq!(proxy.get("/a").await.subject(), "workload");
        assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
        rpc(&proxy, &alice, RUN, json!({})).await.assert_status(200);
        assert_eq!(send(&proxy, &alice, "/denied").await.status, 403);
        assert!(proxy.is_ready().await);
    }
    assert_eq!(site.store.work_done(), before);
    send(&proxy, &alice, LIMITED).await.assert_status(200);
    assert_ne!(site.store.work_done(), before);
}

#[tokio::test]
async fn a_charge_whose_answer_is_lost_is_made_once_and_its_call_is_not_sent() {
    for loss in [Loss::Closed, Loss::Silent] {
        let mut site = Site::start().await;
        let relay = site.relay();
        let (proxy, alice) = ([site.launch.ready().await], jwt::for_subject("alice"));
        let witness = grant(&proxy[0], "bob", &[]).await;
        send(&proxy[0], &alice, LIMITED).await.assert_status(200);

        relay.lose_an_answer(0, loss);
        let refusal = promptly("the refusal", send(&proxy[0], &alice, LIMITED)).await;
        refusal.assert_error(503, "LEDGER_UNAVAILABLE");
        until_back(&proxy, &witness).await;
        assert_eq!(use_up(&proxy, &alice, LIMITED).await, 3, "{loss:?}");
        assert_eq!(site.world.upstream.calls_to(LIMITED).len(), 4);
    }
}

#[tokio::test]
async fn whichever_answer_of_a_run_is_lost_it_is_counted_at_most_once_and_before_it_is_sent() {
    let mut site = Site::start().await;
    let relay = site.relay();
    let proxy = [site.launch.ready().await];
    let handle = grant(&proxy[0], "alice", &[("limit", &format!("99 {RUN}"))]).await;
    let run = async || rpc(&proxy[0], &handle, RUN, json!({ "executionId": "e1" })).await;
    let upstream = &site.world.upstream;
    run().await.assert_status(200);

    let mut outcomes = Vec::new();
    for answered in (0..4).cycle().take(8) {
        let (left, calls) = (remaining(&proxy[0], &handle).await, upstream.call_count());
        relay.lose_an_answer(answered, Loss::Closed);
        let status = run().await.status;
        let (was_lost, sent) = (relay.has_lost_it(), upstream.call_count() - calls);
        until_back(&proxy, &handle).await;
        let spent = left - remaining(&proxy[0], &handle).await;
        let outcome = (was_lost, status, spent, sent);
        assert!(
            matches!(outcome, (true, 503, 0 | 1, 0) | (_, 200, 1, 1)),
            "{outcome:?}"
        );
        outcomes.push(outcome);
    }
    assert!(outcomes.contains(&(true, 503, 1, 0)), "{outcomes:?}");
}
