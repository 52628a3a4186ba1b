//! `source.kind = "clerk"`: machine tokens, of which Clerk bills each one.

use std::time::Duration;

use axum::response::Response;
use serde_json::json;

use super::{AUDIENCE, Provider, failure, launch, until_acting_as, use_up_jwts};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, eventually, jwt, reply};

const FIRST_SECRET: &str = "ak_FIRST0123456789ABCDEFGHIJ";
const SECOND_SECRET: &str = "ak_SECOND123456789KLMNOPQRST";

fn error(status: u16, code: &str, message: &str) -> Response {
    let errors = json!([{ "code": code, "message": message }]);
    json_reply(status, json!({ "errors": errors }))
}

fn backend_api() -> Provider {
    Provider::start(|fetch| {
        if !fetch.is("POST", "/v1/m2m_tokens") {
            return error(404, "resource_not_found", "not found");
        }
        let credential = fetch.header("authorization").unwrap_or_default();
        let machine = match credential.strip_prefix("Bearer ") {
            Some(FIRST_SECRET) => "mch_first",
            Some(SECOND_SECRET) => "mch_second",
            _ => return error(401, "machine_secret_key_invalid", credential),
        };
        let body = fetch.json();
        let Some(life) = body["seconds_until_expiration"].as_i64() else {
            return error(400, "form_param_format_invalid", "not a whole number");
        };
        let claims =
            json!({ "sub": machine, "aud": body["claims"]["aud"], "exp": jwt::now() + life });
        let token = match body["token_format"].as_str() {
            Some("jwt") => jwt::mint(claims),
            _ => "mt_opaque".to_owned(),
        };
        json_reply(201, json!({ "token": token }))
    })
}

fn clerk(world: &World, api: &Provider) -> Launch {
    launch(world, "clerk", api)
        .set("source.audience", AUDIENCE)
        .set_file("source.secret_file", format!("{FIRST_SECRET}\n"))
}

#[tokio::test]
async fn it_asks_for_a_jwt_with_the_audience_and_the_lifetime() {
    let (world, api) = (World::start(), backend_api());
    for (lifetime, seconds) in [("", 3600), ("12h", 43200)] {
        let launch = clerk(&world, &api).set("source.token_lifetime", lifetime);
        assert_eq!(launch.start().await.get("/").await.subject(), "mch_first");
        let asked = json!({
            "token_format": "jwt",
            "seconds_until_expiration": seconds,
            "claims": { "aud": AUDIENCE },
        });
        assert_eq!(api.fetches().pop().unwrap().json(), asked);
    }
}

#[tokio::test]
async fn renewals_mint_nothing_until_the_jwt_nears_its_end() {
    let (world, api) = (World::start(), backend_api());
    world.auth.set_life(2);
    let _proxy = clerk(&world, &api).ready().await;
    eventually("renewals", async || world.auth.exchange_count() >= 3).await;
    assert_eq!(api.fetches().len(), 1);
}

#[tokio::test]
async fn a_rotated_secret_is_used_with_no_restart() {
    let (world, api) = (World::start(), backend_api());
    use_up_jwts(&world);
    let launch = clerk(&world, &api);
    let proxy = launch.start().await;
    until_acting_as(&proxy, "mch_first").await;
    launch.write("source.secret_file", SECOND_SECRET);
    until_acting_as(&proxy, "mch_second").await;
}

#[tokio::test]
async fn a_secret_saved_by_any_editor_works() {
    let (world, api) = (World::start(), backend_api());
    let utf16 = format!("\u{feff}{FIRST_SECRET}\r\n");
    for saved in [
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{feff} {FIRST_SECRET} \r\n").into_bytes(),
        format!("\"{FIRST_SECRET}\"\n").into_bytes(),
    ] {
        let launch = clerk(&world, &api).set_file("source.secret_file", saved);
        assert_eq!(launch.start().await.get("/").await.subject(), "mch_first");
    }
}

#[tokio::test]
async fn a_bad_secret_is_explained_and_never_shown() {
    let (world, api) = (World::start(), backend_api());
    let wrong = "ak_WRONG0123456789UVWXYZabcd";
    for (secret, word) in [
        (wrong, "machine_secret_key_invalid"),
        ("", "empty"),
        (&format!("{wrong}\n{wrong}"), "source.secret_file"),
    ] {
        let failure = failure(clerk(&world, &api).set_file("source.secret_file", secret)).await;
        assert_mentions(&failure.message, &[word, "source.secret_file"]);
        assert_hides(&failure.everything, &[wrong]);
    }
}

#[tokio::test]
async fn a_rate_limit_is_waited_out() {
    let (world, api) = (World::start(), backend_api());
    api.answer_once(reply(429, &[("retry-after", "2")], ""));
    let proxy = clerk(&world, &api).start().await;
    until_acting_as(&proxy, "mch_first").await;
    let fetches = api.fetches();
    assert!(fetches[1].at - fetches[0].at >= Duration::from_secs(2));
}
