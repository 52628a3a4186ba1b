//! The store never takes a grant back in time.

use crate::rig::*;

#[tokio::test]
async fn with_its_log_a_crash_under_load_loses_nothing() {
    let mut site = Site::start().await;
    let fleet = site.fleet().await;
    let task = grant(&fleet[0], "alice", &[("limit", "9999 * /load")]).await;
    let child = child_of(&fleet[1], &task, &[]).await;
    let revoked = grant(&fleet[1], "alice", &[]).await;
    rpc(&fleet[2], &child, RUN, json!({ "executionId": "e1" })).await;
    send(&fleet[0], &task, LIMITED).await.assert_status(200);
    // Whatever a snapshot holds, the log is newer.
    site.store.run("SAVE");

    let load = Load::start(&fleet, &[&child, &revoked]);
    load.go_on().await;
    revoke(&fleet[2], &[("token", &revoked)]).await;
    site.store.kill();
    load.go_on().await;
    site.store.start_again().await;
    until_back(&fleet, &task).await;
    load.go_on().await;
    load.finish().await;

    assert_ended(&fleet, &revoked, "revoked").await;
    assert_eq!(
        who(&fleet[0], &task).await["values"]["execution"],
        json!(["e1"])
    );
    assert_eq!(use_up(&fleet, &child, LIMITED).await, 4);
    assert_eq!(sign_out(&fleet[2], "alice").await, 2);
}

#[tokio::test]
async fn without_its_log_a_restart_ends_every_grant_as_unknown() {
    for has_snapshot in [true, false] {
        let mut site = Site::with(&["appendonly no"]).await;
        let fleet = site.fleet().await;
        let spent = grant(&fleet[0], "alice", &[("limit", "3 * *")]).await;
        let revoked = grant(&fleet[1], "alice", &[]).await;
        let child = child_of(&fleet[2], &revoked, &[]).await;
        if has_snapshot {
            site.store.run("SAVE");
        }
        assert_works(&fleet, &spent).await;
        revoke(&fleet[0], &[("token", &revoked)]).await;

        site.store.kill();
        site.store.start_again().await;
        until_back(&fleet, &spent).await;
        let newcomer = [site.launch.ready().await];
        for handle in [&spent, &revoked, &child] {
            assert_ended(&fleet, handle, "unknown").await;
            assert_ended(&newcomer, handle, "unknown").await;
            let extension = ask(&fleet[1], &jwt::for_subject("alice"), &[("grant", handle)]).await;
            extension.assert_oauth_error(400, "GRANT_ENDED", "invalid_grant");
        }
        assert_eq!(site.world.upstream.call_count(), 3);
        assert_works(&fleet, &grant(&fleet[2], "alice", &[]).await).await;
        assert_eq!(sign_out(&fleet[0], "alice").await, 1);
    }
}

#[tokio::test]
async fn without_its_log_a_new_connection_ends_no_grant() {
    let site = Site::with(&["appendonly no"]).await;
    let fleet = site.fleet().await;
    let handle = grant(&fleet[0], "alice", &[]).await;
    site.store.run("CLIENT KILL TYPE normal");
    until_back(&fleet, &handle).await;
    assert_works(&fleet, &handle).await;
}

#[tokio::test]
async fn a_store_that_forgets_its_scripts_fails_no_call() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let handle = grant(&fleet[0], "alice", &[("limit", "7 * *")]).await;
    assert_works(&fleet, &handle).await;
    site.store.run("SCRIPT FLUSH");
    assert_eq!(use_up(&fleet, &handle, "/a").await, 4);
}
