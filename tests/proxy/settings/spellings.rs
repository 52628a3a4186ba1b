//! Settings as people save and type them give the same result as clean ones.

use super::with_config;
use crate::support::{Launch, World};

const TOML: &str = r#"# The agent's proxy
allow_remote = false

[exchange]
scope = "007"
timeout = "20s"

[upstream]
replay = false

[users]
mode = "optional"
issuers = ["https://idp.test"]

[policy]
deny = [
  "* /a",
  "* /b",
]
"#;

const YAML: &str = r#"# The agent's proxy
allow_remote: false
exchange:
  scope: "007"
  timeout: 20s
upstream:
  replay: false
users:
  mode: optional
  issuers: [https://idp.test]
policy:
  deny:
    - "* /a"
    - "* /b"
"#;

/// Requires that the settings of the two samples are in force.
async fn assert_applied(world: &World, launch: Launch, what: &str) {
    let proxy = launch.ready().await;
    let scope = world.auth.exchanges().pop().unwrap().form.remove("scope");
    assert_eq!(scope.as_deref(), Some("007"), "{what}");
    assert_eq!(proxy.status().await["users_mode"], "optional", "{what}");
    world.auth.tokens.revoke_all();
    for (path, status) in [("/a", 403), ("/b", 403), ("/not-replayed", 401)] {
        assert_eq!(proxy.get(path).await.status, status, "{what}");
    }
}

#[tokio::test]
async fn any_encoding_line_end_or_file_name_will_do() {
    let world = World::start();
    for (name, clean) in [("proxy.toml", TOML), ("proxy.yml", YAML)] {
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (name, saved) in [
            (name, clean.into()),
            (name, windows.into_bytes()),
            (name, utf16),
            (name, clean.replace('\n', " \t\n").into_bytes()),
            (&name.to_uppercase(), clean.trim_end().into()),
            (&format!("{name}.txt"), clean.into()),
            ("proxy", clean.into()),
        ] {
            let what = format!("{name}: {}", saved.escape_ascii());
            assert_applied(&world, with_config(world.proxy(), name, saved), &what).await;
        }
    }
}

#[tokio::test]
async fn a_file_may_be_json() {
    let world = World::start();
    let config = serde_json::json!({
        "exchange": { "scope": "007", "timeout": 20, "token_url": null },
        "upstream.replay": false,
        "users": { "mode": "optional", "issuers": ["https://idp.test"] },
        "policy": { "deny": ["* /a", "* /b"] },
    });
    for name in ["proxy.json", "proxy"] {
        let launch = with_config(world.proxy(), name, format!("{config:#}"));
        assert_applied(&world, launch, name).await;
    }
}

#[tokio::test]
async fn keys_and_values_may_be_spelt_in_other_ways() {
    let world = World::start();
    for (name, clean, from, to) in [
        ("a.toml", TOML, "[users]\nmode", "[Users]\nMODE"),
        ("a.toml", TOML, "allow_remote", "allow-remote"),
        ("a.toml", TOML, "\"optional\"", "' Optional '"),
        ("a.toml", TOML, "false", "\"No\""),
        ("a.toml", TOML, "false", "0"),
        ("a.toml", TOML, "\"20s\"", "20"),
        ("a.yaml", YAML, "false", "False"),
        ("a.yaml", YAML, "false", "no"),
        ("a.yaml", YAML, "\"007\"", "007"),
        ("a.yaml", YAML, "20s", "20.5"),
        ("a.yaml", YAML, "20s", ""),
        ("a.yaml", YAML, "upstream:\n  replay", "upstream.replay"),
        ("a.yaml", YAML, "# The", "---\nguard:\n# The"),
    ] {
        assert!(clean.contains(from));
        let launch = with_config(world.proxy(), name, clean.replace(from, to));
        assert_applied(&world, launch, to).await;
    }
}

#[tokio::test]
async fn variables_may_be_spelt_in_other_ways() {
    let world = World::start();
    for (no, mode, rules) in [
        ("False", "OPTIONAL", r#"["* /a", "* /b"]"#),
        ("no", "\"optional\"", "* /a,* /b"),
        ("0", " optional\r", r#"'["* /a","* /b"]'"#),
        ("off", "optional", "* /a\n* /b\n"),
    ] {
        let launch = (world.proxy().set("exchange.scope", "007"))
            .set("upstream.replay", no)
            .set("users.mode", mode)
            .set("policy.deny", rules)
            .set("exchange.timeout", "")
            .set("log.format", "JSON");
        assert_applied(&world, launch, rules).await;
    }
    for yes in ["True", "yes", "1"] {
        let launch = with_config(world.proxy(), "a.toml", "upstream.replay = false");
        let proxy = launch.set("upstream.replay", yes).ready().await;
        world.auth.tokens.revoke_all();
        assert_eq!(proxy.get("/").await.subject(), "workload");
    }
}

#[tokio::test]
async fn text_that_looks_like_a_number_arrives_as_it_was_written() {
    let world = World::start();
    for text in [
        "12345",
        "1.10",
        "1e5",
        "0x1F",
        "123456789012345678901",
        "True",
    ] {
        let in_yaml = format!("exchange:\n  client_id: {text}\n");
        for launch in [
            world.proxy().set("exchange.client_id", text),
            with_config(world.proxy(), "a.yaml", in_yaml),
        ] {
            launch.ready().await;
            assert_eq!(
                world.auth.exchanges().pop().unwrap().form["client_id"],
                text
            );
        }
    }
}

#[tokio::test]
async fn a_toml_number_given_as_text_arrives_as_it_was_written() {
    let world = World::start();
    for text in ["12345", "1.10", "1e5", "0x1F"] {
        let in_toml = format!("drain_timeout = 1_000\nexchange = {{ client_id = {text} }}\n");
        with_config(world.proxy(), "a.toml", in_toml).ready().await;
        assert_eq!(
            world.auth.exchanges().pop().unwrap().form["client_id"],
            text
        );
    }
}

#[tokio::test]
async fn a_space_copied_from_a_web_page_still_separates_scopes() {
    let world = World::start();
    world
        .proxy()
        .set("exchange.scope", "read\u{a0}write")
        .ready()
        .await;
    assert_eq!(world.auth.exchanges()[0].form["scope"], "read write");
}
