//! `source.kind = "gcp"`: the metadata server's identity token.

use serde_json::json;

use super::{AUDIENCE, Provider, failure, launch};
use crate::support::check::assert_mentions;
use crate::support::launch::NOWHERE;
use crate::support::{Launch, World, jwt, reply};

const IDENTITY: &str = "/computeMetadata/v1/instance/service-accounts/default/identity";

fn metadata_server() -> Provider {
    Provider::start(|fetch| {
        if fetch.header("metadata-flavor") != Some("Google") {
            return reply(403, &[], "Missing Metadata-Flavor:Google header.");
        }
        match (fetch.is("GET", IDENTITY), fetch.parameter("audience")) {
            (false, _) => reply(404, &[], ""),
            (true, None) => reply(400, &[], "non-empty audience parameter required"),
            (true, audience) => reply(200, &[], jwt::mint(json!({ "aud": audience }))),
        }
    })
}

fn gcp(world: &World, server: &Provider) -> Launch {
    launch(world, "gcp", server).set("source.audience", AUDIENCE)
}

#[tokio::test]
async fn an_audience_is_all_that_it_needs_and_no_egress_proxy_is_used() {
    let (world, server) = (World::start(), metadata_server());
    let launch = ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"]
        .into_iter()
        .fold(gcp(&world, &server), |all, name| all.env(name, NOWHERE));
    assert_eq!(launch.start().await.get("/").await.subject(), "workload");
    assert_eq!(server.fetches()[0].parameter("format"), Some("full"));
}

#[tokio::test]
async fn a_server_that_is_still_starting_is_asked_again() {
    let (world, server) = (World::start(), metadata_server());
    server.answer_once(reply(503, &[], ""));
    let proxy = gcp(&world, &server).ready().await;
    assert_eq!(proxy.get("/").await.subject(), "workload");
    assert_eq!(server.fetches().len(), 2);
}

#[tokio::test]
async fn a_machine_with_no_service_account_is_told_so() {
    let server = Provider::start(|_| reply(404, &[], "Not Found"));
    let failure = failure(gcp(&World::start(), &server)).await;
    assert_mentions(&failure.message, &["404", "service account"]);
}

#[tokio::test]
async fn the_host_that_googles_libraries_would_ask_is_asked() {
    let (world, server, other) = (World::start(), metadata_server(), metadata_server());
    let launch = gcp(&world, &other).env("GCE_METADATA_HOST", server.url().replace("http://", ""));
    // This goes first to prove where the next one turns, so that it stays on loopback.
    launch.ready().await;
    assert!(server.fetches().is_empty());

    assert_eq!(
        launch
            .unset("source.url")
            .start()
            .await
            .get("/")
            .await
            .subject(),
        "workload"
    );
    assert_eq!(server.fetches().len(), 1);
}
