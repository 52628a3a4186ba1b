//! The paths under `/.swirls-proxy/`, and `whoami`.

use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;
use crate::users::optional;

#[tokio::test]
async fn no_spelling_of_them_is_forwarded() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let alice = jwt::for_subject("alice");
    let absolute = format!("http://{}{TOKEN}", proxy.address);
    let (headers, form) = (
        [FORM, ("Host", &proxy.address)],
        encode(&exchange_of(&alice)) + "&allow=*+*",
    );
    for target in [
        "//.swirls-proxy/token/",
        "/%2eswirls-proxy/token",
        "/./.Swirls-Proxy/token",
        &absolute,
    ] {
        proxy.call("POST", target, &headers, &form).await.handle();
    }
    for target in [
        "/.swirls-proxy",
        "/.swirls-proxy/tokens",
        "/.swirls-proxy/token/more",
        "/.swirls-proxy/../run",
        "/api/.swirls-proxy/token",
        "/api/../.swirls-proxy/token",
    ] {
        let reply = ask_at(&proxy, target, &alice, &[("allow", "* *")]).await;
        assert_mentions(&reply.assert_error(404, "REQUEST_REFUSED"), &[TOKEN]);
    }
    for (method, target, allowed) in [
        ("GET", TOKEN, "POST"),
        ("PUT", REVOKE, "POST"),
        ("POST", WHOAMI, "GET"),
    ] {
        let reply = proxy.call(method, target, &[], "").await;
        assert_eq!((reply.status, reply.header("allow")), (405, Some(allowed)));
    }
    assert_eq!(world.upstream.call_count(), 0);
    for target in [
        "/.well-known/x",
        "/.swirls-proxy2/token",
        "/run?.swirls-proxy",
    ] {
        assert_eq!(proxy.get(target).await.subject(), "workload");
    }
}

#[tokio::test]
async fn the_guard_applies_to_them_and_the_policy_does_not() {
    let world = World::start();
    let launch = required(&world).set("policy.deny", "* *");
    let proxy = launch.ready().await;
    let handle = grant(&proxy, "alice", &[("deny", "* *")]).await;
    whoami(&proxy, &handle).await.assert_status(200);

    let form = encode(&exchange_of(&jwt::for_subject("alice")));
    for foreign in [("Origin", "https://page.test"), ("Host", "page.test")] {
        for (target, form) in [(TOKEN, &form), (REVOKE, &format!("token={handle}"))] {
            let reply = proxy.call("POST", target, &[FORM, foreign], form).await;
            reply.assert_oauth_error(403, "CALLER_REFUSED", "access_denied");
        }
        let reply = proxy.call("GET", WHOAMI, &[foreign], "").await;
        reply.assert_error(403, "CALLER_REFUSED");
    }
    assert_eq!(revoke(&proxy, &[("token", &handle)]).await, 1);
}

#[tokio::test]
async fn grants_need_users_mode_on() {
    let world = World::start();
    let proxy = world.proxy().ready().await;
    let alice = jwt::for_subject("alice");
    for reply in [
        ask(&proxy, &alice, &[]).await,
        post_form(&proxy, REVOKE, &[("token", &alice)]).await,
    ] {
        assert_mentions(&reply.assert_bad_request(), &["users.mode"]);
    }
    assert_eq!(
        (world.auth.exchange_count(), world.upstream.call_count()),
        (1, 0)
    );
}

#[tokio::test]
async fn whoami_tells_a_grant_what_it_has_left() {
    let (_world, proxy) = start().await;
    let terms = [
        ("allow", "workflows.*"),
        ("deny", "workflows.* workflowId=wf_x"),
        ("limit", "3 workflows.executeWorkflow"),
        ("limit", "10/1h * *"),
        ("label", "task-1"),
        ("expires_in", "600"),
    ];
    let issued = ask(&proxy, &jwt::for_subject("alice"), &terms).await;
    let handle = issued.handle();
    run(&proxy, &handle, "wf_a").await.assert_status(200);
    let read = rpc(&proxy, &handle, "workflows.getExecution", json!({})).await;
    read.assert_status(200);

    for _ in 0..2 {
        let told = whoami(&proxy, &handle).await;
        assert!((540..600).contains(&told.expires_in()));
        let expected = json!({
            "subject": "alice",
            "identity": "user",
            "grant_id": issued.json()["grant_id"],
            "label": "task-1",
            "expires_in": told.expires_in(),
            "allow": [terms[0].1],
            "deny": [terms[1].1],
            "limits": [
                { "limit": terms[2].1, "remaining": 2 },
                { "limit": terms[3].1, "remaining": 8 },
            ],
            "remember": [],
            "values": { "execution": [], "session": [] },
            "unsettled": 1,
        });
        assert_eq!(told.json(), expected);
    }
}

#[tokio::test]
async fn whoami_tells_any_caller_its_subject_but_never_a_mere_claim() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let workload = json!({ "subject": "workload", "identity": "workload" });
    assert_eq!(proxy.get(WHOAMI).await.json(), workload);
    let alice = whoami(&proxy, &jwt::for_subject("alice")).await;
    assert_eq!(
        alice.json(),
        json!({ "subject": "alice", "identity": "user" })
    );
    let forged = whoami(&proxy, &jwt::forge(json!({ "sub": "alice" }))).await;
    forged.assert_error(401, "USER_TOKEN_REJECTED");
}
