//! Where a setting may be given, and which place wins.

use super::with_config;
use crate::support::check::assert_mentions;
use crate::support::launch::NOWHERE;
use crate::support::{Launch, Server, World, jwt, reply};

async fn subject(launch: &Launch) -> String {
    launch.start().await.get("/").await.subject()
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let world = World::start();
    let launch = world.proxy().unset("source.path");
    for name in ["file", "variable", "flag"] {
        launch.write(name, jwt::for_subject(name));
    }
    let config = "source.path = 'file'\nexchange.scope = 'from the file'";
    let launch = with_config(launch, "proxy.toml", config);
    assert_eq!(subject(&launch).await, "file");
    assert_eq!(
        subject(&launch.clone().set("source.path", "")).await,
        "file"
    );

    let launch = launch.set("source.path", "variable");
    assert_eq!(subject(&launch).await, "variable");
    for flag in [
        &["--source-path", "flag"][..],
        &["--set", "source.path=flag"],
        &["serve", "--source-path=flag"],
    ] {
        assert_eq!(subject(&launch.clone().args(flag)).await, "flag");
    }
    for sent in world.auth.exchanges() {
        assert_eq!(sent.form["scope"], "from the file");
    }
}

#[tokio::test]
async fn a_variable_may_name_the_file_and_a_later_list_replaces_an_earlier() {
    let world = World::start();
    let launch = world.proxy().env("SWIRLS_PROXY_CONFIG", "a.yaml");
    launch.write("a.yaml", "policy: {deny: ['* /a']}");
    for (launch, statuses) in [
        (launch.clone(), [403, 200]),
        (launch.clone().set("policy.deny", "* /b"), [200, 403]),
        (with_config(launch, "b", "policy.deny = '* /b'"), [200, 403]),
    ] {
        let proxy = launch.start().await;
        let seen = [proxy.get("/a").await.status, proxy.get("/b").await.status];
        assert_eq!(seen, statuses);
    }
}

#[tokio::test]
async fn each_flag_sets_its_setting() {
    let world = World::start();
    let source = Server::start(None, |_| async { reply(200, &[], jwt::for_subject("svc")) });
    let launch = (Launch::default().set("source.kind", "file"))
        .set("source.audience", "another")
        .set("log.level", "off")
        .set("log.format", "text")
        .args(&["--listen", "unix:app.sock", "--admin-listen", "localhost:0"])
        .args(&["--upstream", &format!("{}/api/", world.upstream.url())])
        .args(&["--source-kind", "http", "--source-url", &source.url()])
        .args(&["--audience", jwt::AUDIENCE, "--users-mode", "optional"])
        .args(&["--log-level", "info", "--log-format", "json"])
        .set("admin.listen", "not an address");
    let app = crate::support::Client::new(format!("unix:{}", launch.path("app.sock").display()));
    for flag in [
        ["--issuer", &world.auth.url()],
        ["--token-url", &world.auth.token_url()],
    ] {
        let mut proxy = launch.clone().args(&flag).ready().await;
        assert_eq!(app.get("/").await.subject(), "svc");
        assert_eq!(proxy.status().await["users_mode"], "optional");
        proxy.stop().await;
    }
    assert_eq!(world.auth.discoveries().len(), 1);
}

#[tokio::test]
async fn kubernetes_variables_are_ignored_silently_and_strays_with_a_warning() {
    let world = World::start();
    let link = NOWHERE.to_string().replace("http", "tcp");
    let launch = [
        "PORT",
        "SERVICE_HOST",
        "SERVICE_PORT",
        "SERVICE_PORT_METRICS",
        "PORT_9693_TCP",
        "PORT_9693_TCP_ADDR",
        "PORT_9693_TCP_PORT",
        "PORT_9693_TCP_PROTO",
        "METRICS_SERVICE_HOST",
        "METRICS_PORT",
    ]
    .iter()
    .fold(world.proxy(), |launch, name| {
        launch.env(&format!("SWIRLS_PROXY_{name}"), &link)
    });
    let launch = launch.env("SWIRLS_PROXY_DRAIN_TIMOUT", "a-private-value");
    let mut proxy = launch.ready().await;
    assert_eq!(proxy.get("/").await.subject(), "workload");
    proxy.stop().await;

    let mut warnings = proxy.process.logs();
    warnings.retain(|line| line["level"] == "WARN");
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    let warning = warnings[0].to_string();
    assert_mentions(&warning, &["SWIRLS_PROXY_DRAIN_TIMOUT", "drain_timeout"]);
    assert!(!warning.contains("a-private-value"));
}
