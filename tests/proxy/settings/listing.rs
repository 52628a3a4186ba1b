//! `config`: what is in force, and where it came from.

use super::with_config;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::{Launch, jwt};

/// The value and the origin on the line for `key`.
fn row<'a>(listing: &'a str, key: &str) -> Option<(&'a str, &'a str)> {
    let rest = (listing.lines()).find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "))?;
    let (value, origin) = rest.rsplit_once(" # ").unwrap();
    Some((value.trim_end(), origin))
}

#[tokio::test]
async fn each_setting_shows_with_the_layer_that_won_and_the_whole_loads_again() {
    let file = "max_connections = 7\ndrain_delay = 1\n[policy]\ndeny = ['POST /a c=\"#\\u001b\"']";
    let launch = with_config(Launch::default().args(&["config"]), "proxy.toml", file)
        .set("drain_delay", "2s")
        .set("upstream.replay", "no")
        .args(&["--source-path", "idp.jwt"]);
    let output = launch.run().await;
    assert_eq!(output.code, Some(0), "{output:?}");
    for (key, value, origin) in [
        ("max_connections", "7", "proxy.toml"),
        ("drain_delay", r#""2s""#, "SWIRLS_PROXY_DRAIN_DELAY"),
        ("drain_timeout", r#""25s""#, "default"),
        ("upstream.replay", "false", "SWIRLS_PROXY_UPSTREAM__REPLAY"),
        ("source.path", r#""idp.jwt""#, "--source-path"),
        ("source.kind", r#""file""#, "implied"),
        (
            "audit.arguments",
            r#"["projectId", "workflowId"]"#,
            "default",
        ),
    ] {
        let found = row(&output.stdout, key).unwrap();
        assert_eq!(found.0, value);
        assert_mentions(found.1, &[origin]);
    }
    assert_eq!(row(&output.stdout, "source.method"), None, "another kind's");

    let again = with_config(
        Launch::default().args(&["config"]),
        "again.toml",
        &output.stdout,
    );
    let again = again.run().await;
    for line in output.stdout.lines() {
        let key = line.split(' ').next().unwrap();
        assert_eq!(
            row(&again.stdout, key).unwrap().0,
            row(&output.stdout, key).unwrap().0
        );
    }
}

#[tokio::test]
async fn no_secret_shows_wherever_it_was_put() {
    let jwt = jwt::for_subject("alice");
    let launch = Launch::default()
        .args(&["config"])
        .set("source.url", "http://127.0.0.1:1/jwt?key=secret-1")
        .set("source.headers", r#"{"X-Key": "secret-2"}"#)
        .set("source.body", "secret-3")
        .set("exchange.form", r#"{"client_assertion": "secret-4"}"#)
        .set(
            "exchange.token_url",
            "http://127.0.0.1:1/token?key=secret-5",
        )
        .set("exchange.scope", &jwt)
        .set("users.issuers", &jwt);
    let output = launch.run().await;
    assert_eq!(output.code, Some(0), "{output:?}");
    assert_mentions(
        &output.stdout,
        &[
            "X-Key",
            "client_assertion",
            "127.0.0.1:1/jwt",
            "source.body",
        ],
    );
    assert_hides(&(output.stdout + &output.stderr), &["secret-", &jwt]);

    let wrong = launch
        .set("source.url", "http://me:secret-6@127.0.0.1:1/")
        .run()
        .await;
    assert_eq!((wrong.code, &*wrong.stdout), (Some(2), ""));
    assert_hides(&wrong.stderr, &["secret-"]);
}

#[tokio::test]
async fn with_no_source_it_shows_the_rest_and_says_so_but_other_mistakes_fail() {
    let launch = Launch::default().args(&["config"]);
    let output = launch.run().await;
    assert_eq!(output.code, Some(0));
    assert_eq!(row(&output.stdout, "users.mode").unwrap().0, r#""off""#);
    assert_mentions(&output.stderr, &["no JWT source"]);
    assert_eq!(
        launch.set("policy.allow", "nonsense").run().await.code,
        Some(2)
    );
}

#[tokio::test]
async fn it_lists_only_what_serve_would_use_and_fails_where_that_would() {
    let config = |flags: &[&str]| Launch::default().args(&["config"]).args(flags);
    let for_users =
        config(&["--users-mode", "required", "--source-path", "jwt"]).set("users.issuers", "*");
    assert_hides(&for_users.run().await.stdout, &["source."]);
    let unwritable = for_users
        .clone()
        .set("audit.output", "missing/trail")
        .run()
        .await;
    assert_eq!(unwritable.code, Some(2));

    let listed = for_users
        .set("policy.deny", r#"GET /a,POST /c d="e,f""#)
        .run()
        .await;
    let rules = r#"["GET /a", "POST /c d=\"e,f\""]"#;
    assert_eq!(row(&listed.stdout, "policy.deny").unwrap().0, rules);
}
