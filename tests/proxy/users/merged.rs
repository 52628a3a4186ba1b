//! An app that means to act for its users, but is not set up to.

use serde_json::Value;

use super::{call_as, optional};
use crate::audit::events;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::{World, jwt};

const API_KEY: &str = "ak_3fK9xQ2mZ7pL0vB8nW4tR6yH";
const SWIRLS_TOKEN: &str = "swat_0123456789abcdef0123456789abcdef";

#[tokio::test]
async fn with_the_mode_off_a_users_credential_is_refused_in_any_spelling() {
    let world = World::start();
    let mut proxy = world.proxy().set("audit.output", "stdout").ready().await;
    let alice = jwt::for_subject("alice");
    let credentials = [
        &alice,
        SWIRLS_TOKEN,
        "550e8400-e29b-41d4-a716-446655440000",
        "qmzkvhxwpdlrtnbcgfjsyeua",
    ];
    for credential in credentials {
        for value in [
            credential.to_owned(),
            format!("Bearer {credential}"),
            format!("bearer\t\"{credential}\""),
            format!("Bearer Bearer {credential}"),
            format!("Bearer:{credential}"),
            format!("Token é {credential}"),
            format!("Bearer {API_KEY}, Bearer {credential}"),
        ] {
            let headers = [("Authorization", &*value)];
            let reply = proxy.call("POST", "/run", &headers, "{}").await;
            let message = reply.assert_error(401, "USER_TOKEN_REJECTED");
            assert_mentions(&message, &["users.mode", "`Bearer swirls-proxy`"]);
            assert_hides(&message, &credentials);
        }
    }
    let output = proxy.stop().await;
    let lines = events(&output.stdout, "request");
    assert!(!lines.is_empty() && lines.iter().all(|line| line["subject"].is_null()));
    assert_hides(&(output.stdout + &output.stderr), &credentials);
    assert_eq!(world.upstream.call_count(), 0);
}

#[tokio::test]
async fn with_the_mode_off_a_placeholder_is_replaced_and_an_api_key_is_counted_too() {
    let world = World::start();
    let mut proxy = world.proxy().ready().await;
    for placeholder in [
        "swirls-proxy",
        "undefined",
        "",
        "dummy",
        "[object Promise]",
        "not-needed-with-the-proxy",
        "swirls-proxy-placeholder-1",
        "YOUR_API_KEY_GOES_HERE",
        "<replacedByTheSidecar>",
    ] {
        assert_eq!(call_as(&proxy, placeholder).await.subject(), "workload");
    }
    let status = proxy.status().await;
    assert_eq!(
        (&status["credentials_replaced"], &status["warning"]),
        (&0.into(), &Value::Null)
    );

    for _ in 0..3 {
        assert_eq!(call_as(&proxy, API_KEY).await.subject(), "workload");
    }
    assert_eq!(proxy.metric("credentials_replaced_total", &[]).await, 3.0);
    let status = proxy.status().await;
    assert_eq!(status["credentials_replaced"], 3);
    assert_mentions(status["warning"].as_str().unwrap(), &["API key"]);
    let log = proxy.stop().await.stderr;
    assert_eq!(log.matches("API key").count(), 1);
    assert_hides(&log, &[API_KEY]);
}

#[tokio::test]
async fn with_the_mode_on_an_opaque_token_is_told_of_token_url_and_a_damaged_jwt_is_not() {
    let world = World::start();
    let proxy = optional(&world).ready().await;
    let alice = jwt::for_subject("alice");
    for (credential, is_told) in [
        (SWIRLS_TOKEN, true),
        (&alice[..80], false),
        ("undefined", false),
    ] {
        let reply = call_as(&proxy, credential).await;
        let message = reply.assert_error(401, "USER_TOKEN_REJECTED");
        assert_eq!(message.contains("tokenUrl"), is_told, "{message}");
    }
    assert_eq!(world.upstream.call_count(), 0);
}
