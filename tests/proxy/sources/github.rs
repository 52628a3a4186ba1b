//! `source.kind = "github"`: the OIDC token of an Actions job.

use serde_json::json;

use super::{AUDIENCE, Provider, failure};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, jwt, reply};

const REQUEST_TOKEN: &str = "request-token-0123456789abcdef";
const SUBJECT: &str = "repo:example/app:ref:refs/heads/main";

fn actions() -> Provider {
    Provider::start(|fetch| {
        let credential = fetch.header("authorization").unwrap_or_default();
        if credential != format!("Bearer {REQUEST_TOKEN}") {
            return json_reply(401, json!({ "message": format!("{credential} is wrong") }));
        }
        if !fetch.is("GET", "/jobs/7/idtoken") || fetch.parameter("api-version") != Some("2.0") {
            return reply(404, &[], "");
        }
        let audience = fetch.parameter("audience").unwrap_or("the-owner");
        let token = jwt::mint(json!({ "sub": SUBJECT, "aud": audience }));
        json_reply(200, json!({ "count": 1, "value": token }))
    })
}

fn job(world: &World, actions: &Provider) -> Launch {
    let url = format!("{}/jobs/7/idtoken?api-version=2.0", actions.url());
    (world.proxy().unset("source.path"))
        .set("source.kind", "github")
        .env("ACTIONS_ID_TOKEN_REQUEST_URL", url)
        .env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", REQUEST_TOKEN)
}

#[tokio::test]
async fn the_jobs_variables_are_enough_and_an_audience_joins_the_query() {
    let (world, actions) = (World::start(), actions());
    for audience in [None, Some(AUDIENCE)] {
        let mut launch = job(&world, &actions);
        if let Some(audience) = audience {
            launch = launch.set("source.audience", audience);
        }
        assert_eq!(launch.start().await.get("/").await.subject(), SUBJECT);
        let fetch = actions.fetches().pop().unwrap();
        assert_eq!(fetch.parameter("audience"), audience);
    }
}

#[tokio::test]
async fn a_gateway_error_is_retried() {
    let (world, actions) = (World::start(), actions());
    actions.answer_once(reply(502, &[], ""));
    let proxy = job(&world, &actions).ready().await;
    assert_eq!(proxy.get("/").await.subject(), SUBJECT);
    assert_eq!(actions.fetches().len(), 2);
}

#[tokio::test]
async fn a_job_without_the_permission_is_told_which_to_add() {
    let (world, actions) = (World::start(), actions());
    let launch = job(&world, &actions).env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "");
    let output = launch.run().await;
    assert_eq!(output.code, Some(2));
    assert_mentions(&output.stderr, &["id-token: write"]);
}

#[tokio::test]
async fn the_request_token_stays_out_of_errors() {
    let (world, actions) = (World::start(), actions());
    let stale = "stale-token-fedcba9876543210";
    let launch = job(&world, &actions).env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", stale);
    let failure = failure(launch).await;
    assert_mentions(&failure.message, &["401"]);
    assert_hides(&failure.everything, &[stale]);
}
