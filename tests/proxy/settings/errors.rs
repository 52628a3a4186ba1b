//! Bad settings exit 2 before anything listens, and say what to change and where.

use super::{refusal, valid, with_config};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::launch::NOWHERE;
use crate::support::{Launch, jwt};

#[tokio::test]
async fn a_bad_value_is_named_with_its_origin_and_what_is_allowed() {
    for (launch, origin) in [
        (
            with_config(valid(), "a.toml", "[users]\nmode = 'some'"),
            "a.toml",
        ),
        (
            with_config(valid(), "b.yaml", "users:\n  mode: some"),
            "b.yaml",
        ),
        (
            valid().set("users.mode", "some"),
            "SWIRLS_PROXY_USERS__MODE",
        ),
        (valid().args(&["--users-mode", "some"]), "--users-mode"),
        (valid().args(&["--set", "users.mode=some"]), "--set"),
    ] {
        let words = ["users.mode", origin, "`some`", "off, optional, required"];
        assert_mentions(&refusal(launch).await, &words);
    }
}

#[tokio::test]
async fn each_kind_of_value_says_what_it_takes() {
    for (key, value, advice) in [
        ("exchange.timeout", "soon", "30s"),
        ("exchange.timeout", "0", "longer than zero"),
        ("drain_timeout", "-1", "30s"),
        ("drain_delay", "1e400", "30s"),
        ("upstream.replay", "maybe", "true or false"),
        ("users.max_cached", "0", "whole number"),
        ("users.issuers", r#"["unclosed"#, "list"),
        ("listen", "localhost", "localhost:PORT"),
        ("listen", "127.0.0.1:70000", "IP:PORT"),
        ("upstream.url", "localhost", "https://"),
        ("upstream.url", &format!("{NOWHERE}/api/rpc"), "origin"),
        ("source.kind", "vault", "supabase"),
        ("guard.required_header", "X-App: 1", "no colon"),
        ("log.level", "loud", "debug"),
        ("tls.ca_file", "missing.pem", "missing.pem"),
    ] {
        assert_mentions(&refusal(valid().set(key, value)).await, &[key, advice]);
    }
}

#[tokio::test]
async fn an_unknown_key_stops_the_start_and_the_nearest_is_named() {
    for (launch, origin) in [
        (
            valid().set("policy.denny", "* /*"),
            "SWIRLS_PROXY_POLICY__DENNY",
        ),
        (
            valid().set("polcy.deny", "* /*"),
            "SWIRLS_PROXY_POLCY__DENY",
        ),
        (valid().args(&["--set", "policy.denny=* /*"]), "--set"),
        (
            with_config(valid(), "a.toml", "[policy]\ndenny = []"),
            "a.toml",
        ),
        (
            with_config(valid(), "b.toml", "[polcy]\ndeny = []"),
            "b.toml",
        ),
        (
            with_config(valid(), "c.yaml", "policy:\ndeny: []"),
            "c.yaml",
        ),
    ] {
        assert_mentions(&refusal(launch).await, &["mean policy.deny", origin]);
    }
}

#[tokio::test]
async fn a_source_says_which_setting_it_lacks() {
    let kind = |kind| {
        Launch::default()
            .set("source.kind", kind)
            .set("source.url", NOWHERE)
    };
    for (launch, missing) in [
        (Launch::default(), "source.path"),
        (
            Launch::default().set("users.mode", "optional"),
            "source.path",
        ),
        (valid().set("source.url", NOWHERE), "source.kind"),
        (kind("file"), "source.path"),
        (kind("gcp"), "source.audience"),
        (kind("azure"), "source.audience"),
        (
            kind("clerk").set("source.audience", "a"),
            "source.secret_file",
        ),
        (kind("supabase"), "source.email"),
    ] {
        assert_mentions(&refusal(launch).await, &[missing]);
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_understood_is_named_with_the_cause() {
    for (name, contents, cause) in [
        ("a.toml", "[users]\n\nmode = optional", "line 3"),
        ("b.toml", "[users]\nmode = “optional”", "curly quotes"),
        ("c.yaml", "users:\n\tmode: optional", "tab"),
        (
            "d.yaml",
            "policy:\n  deny:\n    - * /secrets",
            "put the rule in quotes",
        ),
        (
            "e.yaml",
            "policy: {deny: ['* /a']}\npolicy: {}",
            "`policy` is set twice",
        ),
        (
            "f.yaml",
            "users.mode: off\nusers: {mode: required}",
            "twice",
        ),
        ("pasted.toml", "```toml\n[users]\n```", "Markdown"),
        ("g.yaml", "- users", "map"),
        ("h.toml", "\0\0\0\u{1}", "UTF-8"),
    ] {
        let message = refusal(with_config(valid(), name, contents)).await;
        assert_mentions(&message, &[name, cause]);
    }
    for name in ["missing.toml", "."] {
        assert_mentions(&refusal(valid().args(&["--config", name])).await, &[name]);
    }
}

#[tokio::test]
async fn a_credential_in_the_wrong_place_is_not_repeated() {
    let (token, key) = (jwt::for_subject("me"), "ak_0123456789abcdefghijklmnop");
    let http = || Launch::default().set("source.url", NOWHERE);
    let with_password = NOWHERE.to_string().replace("//", &format!("//me:{key}@"));
    for launch in [
        valid().set("source.path", &token),
        valid().set("source.path", key),
        valid().set("users.mode", &token),
        valid().set("upstream.url", with_password),
        valid().args(&["--set", &token]),
        valid().args(&[&token]),
        valid().args(&["doctor", &format!("--user-jwt={key}")]),
        valid().args(&["doctor", "--user-jwt", &token]),
        valid().args(&["--config", &token]),
        http().set("source.headers", format!("Authorization: {key}")),
        with_config(http(), "a.toml", format!("source.headers.key = {key}")),
        with_config(valid(), "b.yaml", format!("source: {{secret: {key}}}")),
        with_config(valid(), "token", &token),
    ] {
        assert_hides(&refusal(launch).await, &[&token, key]);
    }
}
