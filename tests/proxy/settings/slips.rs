//! A slip closes a door and never opens one: exit 2 at start, and the last good rules on SIGHUP.

use super::{refusal, valid, with_config};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::launch::NOWHERE;
use crate::support::{Launch, Proxy, Signal, World, eventually};

/// `config` checks all that a start does, and calls nobody.
fn checked(launch: Launch) -> Launch {
    launch.args(&["config"])
}

async fn assert_taken(launch: Launch) {
    let output = checked(launch).run().await;
    assert_eq!(output.code, Some(0), "{output:?}");
}

/// The same value as a variable, a flag, and in each format, with the words that name the place.
fn in_each_place(key: &str, value: &str) -> [(Launch, &'static str); 4] {
    [
        (valid().set(key, value), "the variable SWIRLS_PROXY_"),
        (valid().args(&["--set", &format!("{key}={value}")]), "--set"),
        (
            with_config(valid(), "a.toml", format!("{key} = '{value}'")),
            "`a.toml` at line 1",
        ),
        (
            with_config(valid(), "a.yaml", format!("{key}: '{value}'")),
            "`a.yaml` at line 1",
        ),
    ]
}

#[tokio::test]
async fn a_blank_value_for_a_setting_that_restricts_is_refused_with_the_line_to_write() {
    for key in [
        "policy.allow",
        "policy.deny",
        "policy.limits",
        "policy.procedures",
        "policy.narrow.allow",
        "policy.narrow.deny",
        "policy.narrow.limits",
        "policy.dir",
        "policy.stop_file",
        "users.mode",
        "users.issuers",
        "guard.required_header",
        "audit.output",
        "source.audience",
        "source.client_id",
        "exchange.audience",
        "exchange.scope",
        "exchange.resource",
    ] {
        let null = with_config(valid(), "b.yaml", format!("{key}:\n  # - a\n"));
        let others = [(null, "b.yaml"), (valid().set(key, " \"\"\r"), "variable")];
        for (launch, place) in in_each_place(key, "").into_iter().chain(others) {
            assert_mentions(&refusal(launch).await, &[place, &format!("{key} = ")]);
        }
    }
    for section in ["policy:\n  # allow: [a.b]", "policy:\n  narrow:"] {
        let message = refusal(with_config(valid(), "a.yaml", section)).await;
        assert_mentions(&message, &["policy", "a.yaml", "blank"]);
    }
}

#[tokio::test]
async fn an_allow_list_may_not_be_empty_but_the_other_lists_may() {
    for layer in ["policy", "policy.narrow"] {
        let allow = format!("{layer}.allow");
        let below = || with_config(valid(), "a.toml", format!("{allow} = ['GET /a']"));
        for launch in [
            with_config(valid(), "a.toml", format!("{allow} = []")),
            with_config(valid(), "a.yaml", format!("{allow}: ['']")),
            valid().set(&allow, "[]"),
            valid().set(&allow, " , "),
            below().set(&allow, ""),
            below().set(&allow, "[]"),
        ] {
            assert_mentions(&refusal(launch).await, &[&allow, "`* *`"]);
        }
        for list in ["deny", "limits", "procedures"] {
            let key = format!("{layer}.{list}");
            assert_taken(valid().set(&key, "[]")).await;
            assert_taken(with_config(valid(), "a.toml", format!("{key} = []"))).await;
            for gap in [",", r#"[""]"#] {
                assert_mentions(&refusal(valid().set(&key, gap)).await, &[&key, "blank"]);
            }
        }
    }
    assert_mentions(
        &refusal(valid().set("policy.dir", "[]")).await,
        &["policy.dir"],
    );
}

#[tokio::test]
async fn a_setting_that_is_strictest_unset_may_be_blank_unless_a_value_would_show_through() {
    for (key, loose) in [
        ("policy.mode", "observe"),
        ("policy.narrow.mode", "observe"),
        ("guard.allowed_hosts", "*"),
        ("allow_remote", "true"),
        ("allow_insecure", "true"),
        ("users.verify", "false"),
    ] {
        assert_taken(valid().set(key, "")).await;
        let over = with_config(valid(), "a.toml", format!("{key} = '{loose}'")).set(key, "");
        assert_mentions(&refusal(over).await, &["variable", &format!("{key} = ")]);
    }
}

#[tokio::test]
async fn a_config_file_that_would_give_no_settings_is_refused() {
    for (name, contents) in [
        ("a.toml", ""),
        ("b.toml", "[policy]\n# deny = []"),
        ("c.yaml", "# later\n"),
        ("d.yaml", "{}"),
    ] {
        assert_mentions(
            &refusal(with_config(valid(), name, contents)).await,
            &[name, "empty"],
        );
    }
    let blank = valid().env("SWIRLS_PROXY_CONFIG", " ");
    assert_mentions(&refusal(blank).await, &["SWIRLS_PROXY_CONFIG is blank"]);

    let second = || with_config(valid(), "b.toml", "drain_delay = 1");
    for launch in [
        second().args(&["--config", "a.toml"]),
        second().env("SWIRLS_PROXY_CONFIG", "a.toml"),
    ] {
        launch.write("a.toml", "policy.deny = ['* /a']");
        assert_mentions(
            &refusal(launch).await,
            &["`a.toml`", "`b.toml`", "one file"],
        );
    }
}

#[tokio::test]
async fn an_unknown_variable_is_refused_and_the_right_one_named() {
    for (name, meant) in [
        ("SWIRLS_PROXY_POLICY_DENY", "SWIRLS_PROXY_POLICY__DENY"),
        ("SWIRLS_PROXY__POLICY__DENY", "SWIRLS_PROXY_POLICY__DENY"),
        ("SWIRLS_PROXY_POLICY.DENY", "SWIRLS_PROXY_POLICY__DENY"),
        ("SWIRLS_PROXY_DENY", "SWIRLS_PROXY_POLICY__DENY"),
        ("swirls_proxy_policy__deny", "SWIRLS_PROXY_POLICY__DENY"),
        ("SWIRLS-PROXY_POLICY__DENY", "SWIRLS_PROXY_POLICY__DENY"),
        ("SWIRLS_PROXY_USERS_MODE", "SWIRLS_PROXY_USERS__MODE"),
        ("SWIRLS_PROXY_DRAIN_TIMOUT", "SWIRLS_PROXY_DRAIN_TIMEOUT"),
        ("swirls_proxy_config", "SWIRLS_PROXY_CONFIG"),
        ("SWIRLS_PROXY_CONFIG_FILE", "mean SWIRLS_PROXY_CONFIG?"),
        // These only resemble what Kubernetes makes.
        ("SWIRLS_PROXY_PORT", "SWIRLS_PROXY_LISTEN"),
        ("SWIRLS_PROXY_ADMIN__PORT", "SWIRLS_PROXY_ADMIN__LISTEN"),
        ("SWIRLS_PROXY_SOURCE__SERVICE_ACCOUNT", "not a setting"),
        ("SWIRLS_PROXY_PORT_X_TCP", "not a setting"),
    ] {
        let message = refusal(valid().env(name, "a-private-value")).await;
        assert_mentions(&message, &[name, meant]);
        assert_hides(&message, &["a-private-value"]);
    }
}

#[tokio::test]
async fn users_need_issuers() {
    for mode in ["optional", "required"] {
        let launch = || valid().args(&["--users-mode", mode]);
        for launch in [launch(), launch().set("users.issuers", "[]")] {
            let words = ["--users-mode", "users.issuers = [\"https://", r#"["*"]"#];
            assert_mentions(&refusal(launch).await, &words);
        }
        assert_taken(launch().set("users.issuers", r#"["*"]"#)).await;
    }
}

#[tokio::test]
async fn a_later_list_may_not_drop_what_restricts() {
    for (key, earlier, later) in [
        ("policy.dir", "platform", "team"),
        ("users.issuers", "https://idp.test", "*"),
    ] {
        let launch = with_config(valid(), "a.toml", format!("{key} = ['{earlier}']"));
        let words = [key, "a.toml", "variable", earlier, "lets more through"];
        assert_mentions(&refusal(launch.set(key, later)).await, &words);
    }
}

#[tokio::test]
async fn a_platforms_source_refuses_an_identity_that_it_would_ignore() {
    let kind = |kind| {
        (Launch::default().set("source.kind", kind))
            .set("source.url", NOWHERE)
            .set("source.audience", "a")
    };
    for (name, key) in [
        ("gcp", "source.email"),
        ("gcp", "source.client_id"),
        ("azure", "source.secret_file"),
        ("github", "source.path"),
    ] {
        let message = refusal(kind(name).set(key, "a")).await;
        assert_mentions(&message, &[key, "platform's own identity"]);
    }
    assert_taken(with_config(kind("gcp"), "a.toml", "source.path = 'jwt'")).await;
}

#[tokio::test]
async fn the_http_source_sends_no_secret_in_the_clear() {
    let plain = "http://jwt.invalid/mint";
    let source = |key, value| Launch::default().set("source.url", plain).set(key, value);
    for (key, value) in [
        (
            "source.headers",
            r#"{"Authorization": "Basic aHVudGVyMg=="}"#,
        ),
        ("source.headers", r#"{"X-Vault-Token": "hunter2"}"#),
        ("source.body", "client_secret=hunter2"),
        ("source.url", "http://jwt.invalid/mint?api_key=hunter2"),
    ] {
        let message = refusal(checked(source(key, value))).await;
        assert_mentions(&message, &["source.url", "allow_insecure = true"]);
        assert_hides(&message, &["hunter2"]);
        assert_taken(source(key, value).set("allow_insecure", true)).await;
        assert_taken(source(key, value).set("source.url", "https://jwt.invalid")).await;
    }
    assert_taken(source("source.headers", r#"{"Metadata": "true"}"#)).await;
}

#[tokio::test]
async fn a_remote_listener_is_refused_for_the_reason_that_applies() {
    for (mode, said, unsaid) in [
        ("optional", "as the workload", "handles"),
        ("required", "handles", "workload"),
    ] {
        let launch = valid()
            .set("users.mode", mode)
            .args(&["--listen", "0.0.0.0:0"]);
        let message = refusal(checked(launch)).await;
        assert_mentions(&message, &["--listen", said, "allow_remote = true"]);
        assert_hides(&message, &[unsaid]);
    }
}

/// Sends SIGHUP with this file, and waits until what is broken mentions `cause`, or is nothing.
async fn reload(launch: &Launch, proxy: &Proxy, file: &str, cause: &str) {
    launch.write("a.yaml", file);
    proxy.process.signal(Signal::HUP);
    let has_cause = async || {
        proxy.status().await["policy"]["broken"]
            .to_string()
            .contains(cause)
    };
    eventually(file, has_cause).await;
}

const NOTHING: &str = "[]";

#[tokio::test]
async fn sighup_keeps_an_allow_list_whose_last_rule_or_key_is_gone() {
    let world = World::start();
    for key in ["policy.allow", "policy.narrow.allow"] {
        let good = format!("{key}: ['* /a']");
        let launch = with_config(world.proxy(), "a.yaml", &good);
        let proxy = launch.ready().await;
        for (file, cause) in [
            (format!("{key}: []"), "blank rule"),
            (format!("{key}:\n  # - '* /a'"), "blank rule"),
            (format!("# {good}\npolicy.deny: ['* /c']"), "is gone"),
            (format!("# {good}\ndrain_delay: 0"), "is gone"),
            (format!("# {good}"), "empty of settings"),
            (format!("{good}\npolicy.deny:"), "blank item"),
        ] {
            reload(&launch, &proxy, &file, cause).await;
            assert_eq!(proxy.get("/a").await.status, 200, "{file}");
            assert_eq!(proxy.get("/b").await.status, 403, "{file}");
            reload(&launch, &proxy, &good, NOTHING).await;
        }
        reload(&launch, &proxy, &format!("{key}: ['* *']"), NOTHING).await;
        eventually("/b to pass", async || proxy.get("/b").await.status == 200).await;
    }
}

#[tokio::test]
async fn an_allow_list_that_came_by_sighup_is_kept_too_but_not_one_that_never_applied() {
    let world = World::start();
    let without = "policy.deny: ['* /c']";
    let launch = with_config(world.proxy(), "a.yaml", without);
    let proxy = launch.ready().await;
    reload(&launch, &proxy, "policy.allow: [nonsense]", "nonsense").await;
    reload(&launch, &proxy, without, NOTHING).await;

    reload(&launch, &proxy, "policy.allow: ['* /a']", NOTHING).await;
    eventually("/b to be denied", async || {
        proxy.get("/b").await.status == 403
    })
    .await;
    reload(&launch, &proxy, without, "is gone").await;
    assert_eq!(proxy.get("/b").await.status, 403);
}
