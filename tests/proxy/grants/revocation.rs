//! Revoking a grant by its handle, or a user's grants by their JWT.

use serde_json::json;

use super::*;
use crate::support::check::assert_mentions;

#[tokio::test]
async fn a_handle_ends_its_own_grant_once_and_no_other() {
    let (_world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let kept = ask(&proxy, &alice, &[]).await.handle();
    for spelling in ["@", " @\n", "Bearer @", "\"@\""] {
        let handle = ask(&proxy, &alice, &[]).await.handle();
        let token = spelling.replace('@', &handle);
        let form = [
            ("token", &*token),
            ("token_type_hint", "access_token"),
            ("client_id", "x"),
        ];
        assert_eq!(revoke(&proxy, &form).await, 1);
        assert_eq!(revoke(&proxy, &form).await, 0);
        assert_eq!(live(&proxy, [&handle, &kept]).await, [false, true]);
    }
    assert_eq!(revoke(&proxy, &[("token", "spg_unknown")]).await, 0);
    assert_eq!(call_as(&proxy, &alice).await.subject(), "alice");
}

#[tokio::test]
async fn a_jwt_ends_its_users_grants_or_those_with_a_label() {
    let (_world, proxy) = start().await;
    let expired = grant(&proxy, "alice", &[("expires_in", "1")]).await;
    let namesake = jwt::mint(json!({ "sub": "alice", "iss": "https://other.test" }));
    let handles = [
        &grant(&proxy, "alice", &[("label", "a")]).await,
        &grant(&proxy, "alice", &[("label", "a")]).await,
        &grant(&proxy, "alice", &[("label", "ab")]).await,
        &grant(&proxy, "alice", &[]).await,
        &grant(&proxy, "bob", &[("label", "a")]).await,
        &ask(&proxy, &namesake, &[("label", "a")]).await.handle(),
    ];
    let alice = jwt::for_subject("alice");
    assert_eq!(
        revoke(&proxy, &[("token", &alice), ("label", "a")]).await,
        2
    );
    assert_eq!(
        live(&proxy, handles).await,
        [false, false, true, true, true, true]
    );
    until_ended(&proxy, &expired).await;
    assert_eq!(revoke(&proxy, &[("token", &alice)]).await, 2);
    assert_eq!(
        live(&proxy, handles).await,
        [false, false, false, false, true, true]
    );
}

#[tokio::test]
async fn grants_belong_to_the_claim_that_names_the_subject() {
    let world = World::start();
    let launch = required(&world).set("audit.subject_claim", "email");
    let proxy = launch.ready().await;
    let of = |sub, email| jwt::mint(json!({ "sub": sub, "email": email }));
    let handle = ask(&proxy, &of("1", "a@idp.test"), &[]).await.handle();
    assert_eq!(
        whoami(&proxy, &handle).await.json()["subject"],
        "a@idp.test"
    );
    assert_eq!(
        revoke(&proxy, &[("token", &of("1", "b@idp.test"))]).await,
        0
    );
    assert_eq!(
        revoke(&proxy, &[("token", &of("2", "a@idp.test"))]).await,
        1
    );
}

#[tokio::test]
async fn a_revocation_that_does_nothing_never_looks_like_one_that_worked() {
    let (world, proxy) = start().await;
    let issued = ask(&proxy, &jwt::for_subject("alice"), &[]).await;
    let (handle, alice) = (issued.handle(), jwt::for_subject("alice"));
    let try_token = async |token: &str| post_form(&proxy, REVOKE, &[("token", token)]).await;

    for token in [issued.json()["grant_id"].as_str().unwrap(), "undefined"] {
        let reply = try_token(token).await;
        reply.assert_oauth_error(400, "REQUEST_REFUSED", "unsupported_token_type");
    }
    let forged = try_token(&jwt::forge(json!({ "sub": "alice" }))).await;
    forged.assert_oauth_error(400, "USER_TOKEN_REJECTED", "invalid_request");
    let expired = try_token(&jwt::mint(json!({ "sub": "alice", "exp": 1 }))).await;
    expired.assert_oauth_error(400, "USER_TOKEN_EXPIRED", "invalid_request");
    for (query, form, word) in [
        (String::new(), &[][..], "`token`"),
        (
            String::new(),
            &[("token", &*alice), ("lable", "a")],
            "`lable`",
        ),
        (String::new(), &[("token", &alice), ("label", "")], "empty"),
        (format!("?token={handle}"), &[], "form only"),
    ] {
        let reply = post_form(&proxy, &format!("{REVOKE}{query}"), form).await;
        assert_mentions(&reply.assert_bad_request(), &[word]);
    }
    world.auth.answer_with(503, "down");
    let reply = try_token(&alice).await;
    reply.assert_oauth_error(503, "EXCHANGE_UNAVAILABLE", "temporarily_unavailable");
    assert_eq!(live(&proxy, [&handle]).await, [true]);
    let with_empty_field = [("token", &*handle), ("client_secret", "")];
    assert_eq!(revoke(&proxy, &with_empty_field).await, 1);
}
