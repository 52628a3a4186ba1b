//! Extending a grant with a fresh JWT.

use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;
use crate::users::hold_users;

const TERMS: [(&str, &str); 3] = [
    ("allow", "workflows.executeWorkflow workflowId=wf_a"),
    ("limit", "2 * *"),
    ("label", "task-1"),
];

#[tokio::test]
async fn the_same_handle_comes_back_with_its_rules_its_label_and_its_spent_limits() {
    let (_world, proxy) = start().await;
    let short = [&TERMS[..], &[("expires_in", "4")]].concat();
    let issued = ask(&proxy, &jwt::for_subject("alice"), &short).await;
    let (handle, witness) = (issued.handle(), grant(&proxy, "alice", &short).await);
    run(&proxy, &handle, "wf_a").await.assert_status(200);

    let more = [("grant", &*handle), ("expires_in", "600")];
    for repeated in [&[][..], &TERMS] {
        let extended = ask(
            &proxy,
            &jwt::for_subject("alice"),
            &[&more, repeated].concat(),
        )
        .await;
        assert_eq!(
            (extended.handle(), extended.expires_in()),
            (handle.clone(), 600)
        );
        assert_eq!(extended.json()["grant_id"], issued.json()["grant_id"]);
    }
    until_ended(&proxy, &witness).await;
    assert_eq!(whoami(&proxy, &handle).await.json()["label"], "task-1");
    run(&proxy, &handle, "wf_b")
        .await
        .assert_error(403, "POLICY_DENIED");
    assert_eq!(run(&proxy, &handle, "wf_a").await.subject(), "alice");
    run(&proxy, &handle, "wf_a")
        .await
        .assert_error(429, "LIMIT_REACHED");
}

#[tokio::test]
async fn other_terms_or_another_users_jwt_are_refused_and_change_nothing() {
    let (_world, proxy) = start().await;
    let handle = grant(&proxy, "alice", &TERMS).await;
    let more = [("grant", &*handle), ("expires_in", "600")];
    for other in [
        &[("allow", "* *")][..],
        &TERMS[..1],
        &[TERMS[0], ("limit", "200 * *")],
        &[TERMS[0], TERMS[1], ("deny", "secrets.*")],
        &[("label", "task-2")],
    ] {
        let reply = ask(&proxy, &jwt::for_subject("alice"), &[&more, other].concat()).await;
        assert_mentions(&reply.assert_bad_request(), &["keeps its rules"]);
    }
    for jwt in [
        jwt::for_subject("bob"),
        jwt::for_subject("Alice"),
        jwt::mint(json!({ "sub": "alice", "iss": "https://other.test" })),
        jwt::forge(json!({ "sub": "alice" })),
    ] {
        let reply = ask(&proxy, &jwt, &more).await;
        reply.assert_oauth_error(400, "USER_TOKEN_REJECTED", "invalid_request");
    }
    assert!(whoami(&proxy, &handle).await.expires_in() <= 120);
    assert_eq!(run(&proxy, &handle, "wf_a").await.subject(), "alice");
}

#[tokio::test]
async fn nothing_revives_a_grant_or_issues_another_in_its_place() {
    let (world, proxy) = start().await;
    let expired = grant(&proxy, "alice", &[("expires_in", "1")]).await;
    let revoked = grant(&proxy, "alice", &[]).await;

    let (alice, extension) = (jwt::for_subject("alice"), [("grant", &*revoked)]);
    let gate = hold_users(&world);
    let (under_way, ()) = tokio::join!(ask(&proxy, &alice, &extension), async {
        eventually("the exchange", async || world.auth.exchange_count() == 3).await;
        revoke(&proxy, &[("token", &revoked)]).await;
        gate.open();
    });
    under_way.assert_oauth_error(400, "GRANT_ENDED", "invalid_grant");

    until_ended(&proxy, &expired).await;
    for handle in [&expired, &revoked, "undefined"] {
        let reply = ask(&proxy, &jwt::for_subject("alice"), &[("grant", handle)]).await;
        reply.assert_oauth_error(400, "GRANT_ENDED", "invalid_grant");
    }
    assert_eq!(world.auth.exchange_count(), 3);
    assert_eq!(issued(&proxy).await, 2.0);
}
