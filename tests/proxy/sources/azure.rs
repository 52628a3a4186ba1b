//! `source.kind = "azure"`: a managed identity, on a virtual machine or on App Service.

use std::time::Duration;

use axum::response::Response;
use futures_util::future::join_all;
use serde_json::json;

use super::provider::Fetch;
use super::{AUDIENCE, Provider, failure, launch};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, hang_up, jwt, reply};

const IDENTITY_HEADER: &str = "853b9a84-5bfa-4b22-a3f3-0b9a43d9ad8a";

fn token(fetch: &Fetch, api_version: &str) -> Response {
    let resource = fetch.parameter("resource");
    if fetch.parameter("api-version") != Some(api_version) || resource.is_none() {
        return json_reply(400, json!({ "error": "invalid_request" }));
    }
    let subject = fetch.parameter("client_id").unwrap_or("system-assigned");
    let token = jwt::mint(json!({ "sub": subject, "aud": resource }));
    json_reply(200, json!({ "access_token": token, "expires_in": "3599" }))
}

fn virtual_machine() -> Provider {
    Provider::start(|fetch| match fetch.header("metadata") {
        Some("true") if fetch.is("GET", "/metadata/identity/oauth2/token") => {
            token(fetch, "2018-02-01")
        }
        _ => json_reply(400, json!({ "error": "bad_request_102" })),
    })
}

fn app_service() -> Provider {
    Provider::start(|fetch| match fetch.header("x-identity-header") {
        Some(IDENTITY_HEADER) if fetch.is("GET", "/msi/token") => token(fetch, "2019-08-01"),
        other => json_reply(401, json!({ "message": format!("{other:?} is wrong") })),
    })
}

fn azure(world: &World, server: &Provider) -> Launch {
    launch(world, "azure", server).set("source.audience", AUDIENCE)
}

fn on_app_service(world: &World, server: &Provider) -> Launch {
    azure(world, server)
        .env("IDENTITY_ENDPOINT", format!("{}/msi/token", server.url()))
        .env("IDENTITY_HEADER", IDENTITY_HEADER)
}

#[tokio::test]
async fn both_platforms_give_either_kind_of_identity() {
    let (world, machine, app) = (World::start(), virtual_machine(), app_service());
    for launch in [azure(&world, &machine), on_app_service(&world, &app)] {
        let proxy = launch.start().await;
        assert_eq!(proxy.get("/").await.subject(), "system-assigned");
        let proxy = launch.set("source.client_id", "0042").start().await;
        assert_eq!(proxy.get("/").await.subject(), "0042");
    }
}

#[tokio::test]
async fn a_passing_failure_is_retried_and_a_server_error_after_a_second() {
    let world = World::start();
    let failures = [404, 410, 429, 500, 503].map(|status| reply(status, &[], ""));
    join_all(failures.into_iter().chain([hang_up()]).map(async |answer| {
        let (server, status) = (virtual_machine(), answer.status());
        server.answer_once(answer);
        let proxy = azure(&world, &server).ready().await;
        assert_eq!(proxy.get("/").await.subject(), "system-assigned");
        let fetches = server.fetches();
        assert_eq!(fetches.len(), 2, "{status}");
        if status.is_server_error() {
            assert!(fetches[1].at - fetches[0].at >= Duration::from_secs(1));
        }
    }))
    .await;
}

#[tokio::test]
async fn an_unknown_identity_is_reported_in_azures_words() {
    let error = json!({ "error": "invalid_request", "error_description": "Identity not found" });
    let server = Provider::start(move |_| json_reply(400, error.clone()));
    let failure = failure(azure(&World::start(), &server)).await;
    let words = ["Identity not found", "source.client_id"];
    assert_mentions(&failure.message, &words);
}

#[tokio::test]
async fn the_identity_header_stays_out_of_errors() {
    let (world, server) = (World::start(), app_service());
    let stale = "00000000-1111-2222-3333-444444444444";
    let failure = failure(on_app_service(&world, &server).env("IDENTITY_HEADER", stale)).await;
    assert_mentions(&failure.message, &["401"]);
    assert_hides(&failure.everything, &[stale]);
}
