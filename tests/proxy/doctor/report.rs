//! The report as a whole, and what it says of the settings.

use serde_json::json;

use super::Clinic;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::launch::NOWHERE;
use crate::support::{Launch, jwt};

#[tokio::test]
async fn a_healthy_set_up_passes_beside_a_running_proxy_with_one_harmless_call() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().set("audit.output", "stdout");
    let running = launch.ready().await;
    let launch = launch.set("listen", &running.address);
    let report = clinic
        .examine(launch.set("admin.listen", &running.admin.address))
        .await;

    let steps = "config source jwt signature discovery exchange upstream containment";
    assert_eq!(report.with_status("ok").join(" "), steps);
    report.assert_step(
        "jwt",
        "ok",
        &["workload", &clinic.idp.url(), jwt::AUDIENCE],
        &[],
    );
    let calls = clinic.world.upstream.calls();
    assert_eq!(calls.len(), 1);
    assert_eq!(calls[0].target, "/api/rpc/projects/listProjects");
}

#[tokio::test]
async fn the_text_shows_every_fault_with_its_fix_and_where_to_begin() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().args(&["doctor"]);
    let output = launch.run().await;
    assert_eq!(output.code, Some(0));
    assert!(!output.stdout.contains("FAILED"));
    assert_hides(&output.stdout, &clinic.world.auth.tokens.all());

    let expired = clinic.mint(json!({ "exp": 1, "sub": "a\n\u{1b}[2J" }));
    clinic.world.write_jwt(&expired);
    let output = launch.set("upstream.url", NOWHERE).run().await;
    assert_eq!(output.code, Some(1));
    let lines: Vec<_> = output.stdout.lines().collect();
    let mut failed = Vec::new();
    for pair in lines
        .windows(2)
        .filter(|pair| pair[0].starts_with("FAILED"))
    {
        failed.extend(pair[0].split_whitespace().nth(1));
        assert_mentions(pair[1], &["Fix:"]);
    }
    assert_eq!(failed, ["jwt", "upstream"]);
    assert_mentions(lines.last().unwrap(), &["jwt"]);
    assert_hides(&output.stdout, &[&expired, "\u{1b}"]);
}

#[tokio::test]
async fn bad_settings_are_a_finding_like_any_other() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy();
    for (launch, cause) in [
        (launch.clone().set("policy.denny", "* /*"), "policy.deny"),
        (launch.clone().set("policy.deny", "/secrets"), "`/secrets`"),
        (launch.clone().set("tls.ca_file", "missing"), "tls.ca_file"),
        (
            launch.clone().set("audit.output", "no/folder"),
            "audit.output",
        ),
        (Launch::default(), "source.path"),
    ] {
        let report = clinic.examine(launch).await;
        report.assert_fails_at("config", &[cause], &["--help"]);
    }
    let report = clinic.examine(launch.set("policy.deny", "DELETE *")).await;
    report.assert_step("config", "warning", &["stops no procedure"], &[]);
}

#[tokio::test]
async fn with_users_required_it_says_how_to_check_one() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().unset("source.path");
    let report = clinic
        .examine(
            launch
                .set("users.issuers", "https://idp.example")
                .set("users.mode", "required"),
        )
        .await;
    report.assert_step("source", "skipped", &["--user-jwt"], &[]);
    assert_eq!(
        report.with_status("ok"),
        ["config", "discovery", "upstream"]
    );
}

#[tokio::test]
async fn it_says_when_a_policy_cannot_bind_an_agent() {
    let clinic = Clinic::start();
    let bound = clinic.world.proxy().set("policy.deny", "* /secrets");
    let report = clinic.examine(bound.clone()).await;
    report.assert_step("containment", "ok", &["only the proxy can read"], &[]);

    let metadata = bound
        .clone()
        .unset("source.path")
        .set("source.url", NOWHERE);
    let report = clinic.examine(metadata).await;
    report.assert_step("containment", "warning", &["whole pod"], &["sidecar"]);

    // `--user-jwt` turns users on for its own steps, which must not change the verdict.
    let bound = bound.stdin(clinic.mint(json!({ "sub": "alice" })));
    for flags in [&[][..], &["--user-jwt"]] {
        let examine = |mode| clinic.examine_with(bound.clone().set("users.mode", mode), flags);
        let report = examine("optional").await;
        report.assert_step(
            "containment",
            "warning",
            &["as the workload"],
            &["required"],
        );
        let report = examine("required").await;
        report.assert_step(
            "containment",
            "ok",
            &["handle", "can't read the host's JWTs"],
            &[],
        );
    }
}

#[tokio::test]
async fn it_gives_the_policys_warnings_from_settings_and_from_files() {
    let clinic = Clinic::start();
    let launch = clinic.world.proxy().set("policy.dir", "policy");
    std::fs::create_dir(launch.path("policy")).unwrap();
    launch.write("policy/team.toml", r#"allow = ["* /chat"]"#);
    let report = clinic.examine(launch.set("policy.allow", "secret.*")).await;
    report.assert_step(
        "config",
        "warning",
        &["`secrets.*`", "team.toml", "`* /chat/*`"],
        &[],
    );
}
