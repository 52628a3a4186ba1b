//! `source.kind = "azure"`: a managed identity, on a virtual machine, App Service or AKS.

use std::time::Duration;

use axum::response::Response;
use futures_util::future::join_all;
use serde_json::json;

use super::provider::Fetch;
use super::{AUDIENCE, Provider, failure, launch, until_acting_as, use_up_jwts};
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
        let launch = launch.env("AZURE_CLIENT_ID", "the-variables");
        assert_eq!(
            launch.start().await.get("/").await.subject(),
            "the-variables"
        );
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

fn entra() -> Provider {
    Provider::start(|fetch| {
        let form: std::collections::HashMap<_, _> =
            url::form_urlencoded::parse(&fetch.body).collect();
        let is_right = fetch.is("POST", "/tenant-1/oauth2/v2.0/token")
            && fetch.header("content-type") == Some("application/x-www-form-urlencoded")
            && form["grant_type"] == "client_credentials"
            && form["client_assertion_type"]
                == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
        assert!(is_right, "{fetch:?}");
        let (client, assertion) = (&form["client_id"], &form["client_assertion"]);
        let Some(account) = jwt::verify(assertion) else {
            let why = format!("AADSTS700213: {client} has no credential for {assertion}");
            return json_reply(
                401,
                json!({ "error": "invalid_client", "error_description": why }),
            );
        };
        let subject = format!("{client} for {}", account["sub"].as_str().unwrap());
        let token =
            jwt::mint(json!({ "sub": subject, "aud": form["scope"].strip_suffix("/.default") }));
        json_reply(200, json!({ "access_token": token, "expires_in": 3599 }))
    })
}

fn on_aks(world: &World, server: &Provider, token: &str) -> Launch {
    let launch = azure(world, server);
    let token_file = launch.write("azure-identity-token", token);
    (launch.env("AZURE_FEDERATED_TOKEN_FILE", token_file))
        .env("AZURE_AUTHORITY_HOST", server.url() + "/")
        .env("AZURE_TENANT_ID", "tenant-1")
        .env("AZURE_CLIENT_ID", "the-pods")
}

#[tokio::test]
async fn on_aks_the_pods_identity_is_used_with_its_token_of_the_moment() {
    let (world, server) = (World::start(), entra());
    let launch = on_aks(&world, &server, &jwt::for_subject("old"));
    let proxy = launch
        .clone()
        .set("source.client_id", "chosen")
        .start()
        .await;
    assert_eq!(proxy.get("/").await.subject(), "chosen for old");

    use_up_jwts(&world);
    let proxy = launch.start().await;
    until_acting_as(&proxy, "the-pods for old").await;
    launch.write("azure-identity-token", jwt::for_subject("new"));
    until_acting_as(&proxy, "the-pods for new").await;
}

#[tokio::test]
async fn on_aks_a_fault_is_named_and_the_nodes_identity_is_never_asked_for() {
    let (world, server, forged) = (World::start(), entra(), jwt::forge(json!({})));
    let launch = on_aks(&world, &server, &forged);
    for (launch, clue) in [
        (launch.clone(), "AADSTS700213: the-pods has no"),
        (
            launch.clone().env("AZURE_CLIENT_ID", ""),
            "no AZURE_CLIENT_ID",
        ),
        (
            launch.env("AZURE_FEDERATED_TOKEN_FILE", "missing"),
            "No such file",
        ),
    ] {
        let failure = failure(launch).await;
        assert_mentions(&failure.message, &[clue]);
        assert_hides(&failure.everything, &[&forged]);
    }
    assert!(server.fetches().iter().all(|fetch| fetch.method == "POST"));
}
