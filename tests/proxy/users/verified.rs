//! Which JWTs share a token, once their issuer's keys are known.

use futures_util::future::join_all;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::json;

use super::call_as;
use super::issuer::{Issuer, JWKS, Key, until_keys};
use crate::grants::{REVOKE, ask, post_form};
use crate::support::{Gate, eventually, jwt};

#[tokio::test]
async fn a_known_users_new_jwt_costs_no_exchange() {
    let (issuer, rsa) = (Issuer::start(), Key::rs256("rsa"));
    issuer.publish([issuer.key.published(), rsa.published()]);
    let proxy = issuer.proxy().await;
    let jwts = Vec::from_iter((0..60).map(|n| {
        let (key, sub) = ([&issuer.key, &rsa][n % 2], ["alice", "bob", "carol"][n % 3]);
        let (start, end) = (jwt::now() - n as i64, jwt::now() + 600 + n as i64);
        let claims = json!({ "sub": sub, "iat": start, "nbf": start, "exp": end });
        (sub, issuer.mint(key, claims))
    }));
    let calls = jwts.iter().map(async |(sub, jwt)| {
        assert_eq!(call_as(&proxy, jwt).await.subject(), *sub);
    });
    join_all(calls).await;
    assert_eq!(issuer.world.auth.exchange_count(), 3);
    assert_eq!(issuer.requests(), [JWKS]);
}

#[tokio::test]
async fn any_other_claim_gets_a_token_of_its_own() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    for changes in [
        json!({}),
        json!({ "role": "admin" }),
        json!({ "role": "guest" }),
        json!({ "aud": "other" }),
        json!({ "org": { "exp": 1 } }),
        json!({ "org": { "exp": 2 } }),
        json!({ "Exp": 1 }),
    ] {
        assert_eq!(issuer.cost(&proxy, &issuer.key, changes).await, 1);
    }
    for role in ["admin", "guest"] {
        let jwt = issuer.mint(&issuer.key, json!({ "role": role }));
        assert_eq!(
            call_as(&proxy, &jwt).await.subject(),
            format!("alice {role}")
        );
    }
}

#[tokio::test]
async fn no_trick_gets_a_known_users_token_or_has_a_key_fetched() {
    let (issuer, elsewhere) = (Issuer::start(), Issuer::start());
    let shared = Key::new(
        "shared",
        Algorithm::HS256,
        EncodingKey::from_secret(&[7; 32]).unwrap(),
    );
    issuer.publish([issuer.key.published(), shared.published()]);
    let proxy = issuer.proxy().await;
    let genuine = issuer.fresh();
    assert_eq!(call_as(&proxy, &genuine).await.subject(), "alice");

    // It has the id of the issuer's key.
    let stranger = &elsewhere.key;
    let mut keys = vec![stranger.clone(); 5];
    keys[1].header.kid = None;
    keys[2].header.jku = Some(elsewhere.server.url() + JWKS);
    keys[3].header.x5u = Some(elsewhere.server.url() + JWKS);
    keys[4].header.jwk = serde_json::from_value(stranger.published()).unwrap();
    let public = issuer.key.published().to_string();
    let as_secret = EncodingKey::from_secret(public.as_bytes()).unwrap();
    keys.extend([Key::new("first", Algorithm::HS256, as_secret), shared]);
    let mut forged = Vec::from_iter(keys.iter().map(|key| issuer.forge(key, json!({}))));
    let (other, (_, signature)) = (issuer.fresh(), genuine.rsplit_once('.').unwrap());
    let [header, claims] = [0, 1].map(|part| other.split('.').nth(part).unwrap());
    forged.extend([
        format!("{header}.{claims}.{signature}"),
        format!("{header}.{claims}.{}", "A".repeat(86)),
        format!("{header}.{claims}."),
        format!("eyJhbGciOiJub25lIn0.{claims}.{signature}"),
    ]);
    for jwt in forged {
        call_as(&proxy, &jwt)
            .await
            .assert_error(401, "USER_TOKEN_REJECTED");
        assert_eq!(ask(&proxy, &jwt, &[]).await.status, 400);
        assert_eq!(
            post_form(&proxy, REVOKE, &[("token", &jwt)]).await.status,
            400
        );
    }
    assert_eq!(issuer.world.upstream.call_count(), 1);
    assert_eq!(elsewhere.server.connections_accepted(), 0);
}

#[tokio::test]
async fn one_issuers_key_does_not_vouch_for_anothers_user() {
    let (issuer, other) = (Issuer::start(), Issuer::start());
    let both = json!([issuer.server.url(), other.server.url()]);
    let proxy = issuer.launch().set("users.issuers", both).ready().await;
    until_keys(&proxy, 2).await;
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
    for jwt in [issuer.forge(&other.key, json!({})), other.fresh()] {
        call_as(&proxy, &jwt)
            .await
            .assert_error(401, "USER_TOKEN_REJECTED");
    }
}

#[tokio::test]
async fn what_the_proxy_does_not_verify_goes_to_the_exchange() {
    let (issuer, rsa) = (Issuer::start(), Key::rs256("rsa"));
    issuer.publish([issuer.key.published(), rsa.published()]);
    let proxy = issuer.proxy().await;
    assert_eq!(issuer.cost(&proxy, &rsa, json!({})).await, 1);

    let mut keys = vec![rsa; 3];
    keys[0].header.alg = Algorithm::RS512;
    keys[1].header.alg = Algorithm::PS256;
    keys[2].header.crit = Some(vec!["b64".to_owned()]);
    for key in keys {
        assert_eq!(issuer.cost(&proxy, &key, json!({})).await, 3);
    }
    for times in [
        json!({ "nbf": jwt::now() + 600 }),
        json!({ "exp": null }),
        json!({ "exp": "never" }),
    ] {
        assert_eq!(issuer.cost(&proxy, &issuer.key, times).await, 3);
    }
}

#[tokio::test]
async fn a_verified_jwt_ends_at_its_exp_though_the_token_is_shared() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let expiry = jwt::now() + 3;
    let brief = issuer.mint(&issuer.key, json!({ "exp": expiry }));
    call_as(&proxy, &brief).await.assert_status(200);
    eventually("the JWT to expire", async || jwt::now() >= expiry).await;
    call_as(&proxy, &brief)
        .await
        .assert_error(401, "USER_TOKEN_EXPIRED");
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 0);
}

#[tokio::test]
async fn a_user_who_keeps_calling_is_renewed_behind_their_calls() {
    let issuer = Issuer::start();
    let (proxy, world) = (issuer.proxy().await, &issuer.world);
    let token_used = async || {
        assert_eq!(call_as(&proxy, &issuer.fresh()).await.subject(), "alice");
        world.upstream.last_call().token
    };
    issuer.exchange_after(async || {}, 6);
    let first = token_used().await;
    let gate = Gate::default();
    let held = gate.clone();
    issuer.exchange_after(move || held.opened(), 900);
    eventually("a renewal", async || {
        assert_eq!(token_used().await, first);
        world.auth.exchange_count() == 2
    })
    .await;
    assert_eq!(token_used().await, first, "it did not wait");
    gate.open();
    eventually("the new token", async || token_used().await != first).await;
    assert_eq!(world.auth.exchange_count(), 2);
}

#[tokio::test]
async fn a_shared_token_that_is_revoked_is_replaced_once() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let handle = ask(&proxy, &issuer.fresh(), &[]).await.handle();
    issuer.world.auth.tokens.revoke_all();
    let credentials = Vec::from_iter((0..20).map(|_| issuer.fresh()).chain([handle]));
    for reply in join_all(credentials.iter().map(|one| call_as(&proxy, one))).await {
        assert_eq!(reply.subject(), "alice");
    }
    assert_eq!(issuer.world.auth.exchange_count(), 2);
}

#[tokio::test]
async fn a_known_user_gets_extends_and_revokes_grants_through_an_outage() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let first = ask(&proxy, &issuer.fresh(), &[]).await.handle();
    issuer.world.auth.answer_with(503, "down");
    for more in [&[][..], &[("grant", &*first)]] {
        let handle = ask(&proxy, &issuer.fresh(), more).await.handle();
        assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
    }
    let with_other_claims = issuer.mint(&issuer.key, json!({ "role": "guest" }));
    let reply = post_form(&proxy, REVOKE, &[("token", &with_other_claims)]).await;
    assert_eq!(reply.json(), json!({ "revoked": 2 }));
    assert_eq!(issuer.world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn a_good_signature_gets_no_token_that_the_exchange_would_not_give() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let refused = issuer.forge(&issuer.key, json!({}));
    call_as(&proxy, &refused)
        .await
        .assert_error(401, "USER_TOKEN_REJECTED");
    assert_eq!(ask(&proxy, &refused, &[]).await.status, 400);
    assert_eq!(issuer.cost(&proxy, &issuer.key, json!({})).await, 1);
}

#[tokio::test]
async fn no_key_is_fetched_with_verify_off_any_issuer_or_no_users() {
    let issuer = Issuer::start();
    for launch in [
        issuer.launch().set("users.verify", false),
        issuer.launch().set("users.issuers", "*"),
    ] {
        assert_eq!(
            issuer
                .cost(&launch.ready().await, &issuer.key, json!({}))
                .await,
            3
        );
    }
    let for_workload = issuer.world.proxy().unset("users.verify");
    for_workload
        .set("users.issuers", issuer.server.url())
        .ready()
        .await;
    assert_eq!(issuer.server.connections_accepted(), 0);
}

#[tokio::test]
async fn a_grant_is_renewed_with_the_newest_jwt_even_if_an_older_one_lasts_longer() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let [older, newer] =
        [3600, 600].map(|life| issuer.mint(&issuer.key, json!({ "exp": jwt::now() + life })));
    ask(&proxy, &older, &[]).await.handle();
    let handle = ask(&proxy, &newer, &[]).await.handle();
    issuer.world.auth.tokens.revoke_all();
    call_as(&proxy, &handle).await.assert_status(200);
    let sent = issuer
        .world
        .auth
        .exchanges()
        .into_iter()
        .map(|exchange| exchange.jwt);
    assert!(Vec::from_iter(sent) == [older, newer]);
}

#[tokio::test]
async fn forged_jwts_get_few_exchanges_and_hold_up_no_real_user() {
    let issuer = Issuer::start();
    let proxy = issuer.proxy().await;
    let secret = EncodingKey::from_secret(&[7; 32]).unwrap();
    let keys = [
        Key::es256("first"),
        Key::es256("unknown"),
        Key::new("first", Algorithm::HS256, secret),
    ];
    // JWTs that the token endpoint takes spend none of the allowance.
    let good = Vec::from_iter((0..40).map(|_| issuer.mint(&keys[1], json!({}))));
    for reply in join_all(good.iter().map(|jwt| call_as(&proxy, jwt))).await {
        assert_eq!(reply.subject(), "alice");
    }

    let forged = keys.iter().cycle().take(110);
    let forged = Vec::from_iter(forged.map(|key| issuer.forge(key, json!({}))));
    let replies = join_all(forged.iter().map(|jwt| call_as(&proxy, jwt))).await;
    let exchanged = issuer.world.auth.exchange_count() - good.len();
    assert!((1..=20).contains(&exchanged), "{exchanged}");
    let held_back = Vec::from_iter(replies.iter().filter(|reply| reply.status != 401));
    assert_eq!(held_back.len(), 110 - exchanged);
    for reply in held_back {
        let message = reply.assert_error(503, "EXCHANGE_UNAVAILABLE");
        assert!(message.contains("issuer's keys"), "{message}");
    }

    let bob = issuer.mint(&issuer.key, json!({ "sub": "bob" }));
    assert_eq!(call_as(&proxy, &bob).await.subject(), "bob");
    assert_eq!(call_as(&proxy, &good[0]).await.subject(), "alice");
}
