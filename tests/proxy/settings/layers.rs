//! Where a setting may be given, and which place wins.

use super::{refusal, with_config};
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

async fn statuses(launch: &Launch) -> Vec<u16> {
    let (proxy, mut statuses) = (launch.start().await, Vec::new());
    for path in ["/a", "/b", "/c", "/d", "/e", "/f"] {
        statuses.push(proxy.get(path).await.status);
    }
    statuses
}

#[tokio::test]
async fn a_variable_may_name_the_file_and_a_later_allow_list_replaces_an_earlier() {
    let world = World::start();
    let launch = world.proxy().env("SWIRLS_PROXY_CONFIG", "a.yaml");
    launch.write("a.yaml", "policy: {allow: ['* /a']}");
    for (launch, expected) in [
        (launch.clone(), [200, 403]),
        (launch.clone().args(&["--config", "a.yaml"]), [200, 403]),
        (launch.clone().set("policy.allow", "* /b"), [403, 200]),
        (launch.set("policy.allow", "* /a, * /b"), [200, 200]),
    ] {
        assert_eq!(statuses(&launch).await[..2], expected);
    }
}

#[tokio::test]
async fn deny_rules_and_limits_add_up_from_every_place() {
    let world = World::start();
    for layer in ["policy", "policy.narrow"] {
        for (list, count, used_up) in [("deny", "", 403), ("limits", "1/1h ", 429)] {
            let (key, rule) = (format!("{layer}.{list}"), |path| {
                format!("{count}* /{path}")
            });
            let (a, b) = (rule("a"), rule("b"));
            let file = format!("'{key}' = ['{a}']\n[{layer}]\n{list} = ['{b}']");
            let flags =
                [rule("d"), "[]".into(), rule("e")].map(|rule| format!("--set={key}={rule}"));
            let launch = with_config(world.proxy(), "a.toml", file)
                .set(&key, rule("c"))
                .args(&flags.each_ref().map(String::as_str));
            let proxy = launch.start().await;
            for (path, status) in [
                ("/a", used_up),
                ("/b", used_up),
                ("/c", used_up),
                ("/d", used_up),
                ("/e", used_up),
                ("/f", 200),
            ] {
                proxy.get(path).await;
                assert_eq!(proxy.get(path).await.status, status, "{key} {path}");
            }
            let listing = launch.args(&["config"]).run().await.stdout;
            let row = listing.lines().find(|row| row.starts_with(&key)).unwrap();
            assert_mentions(
                row,
                &["/a", "/b", "/c", "/d", "/e", "a.toml", "variable", "--set"],
            );
        }
    }
}

#[tokio::test]
async fn so_do_both_spellings_in_a_policy_file_and_a_bad_rule_keeps_its_own_place() {
    let world = World::start();
    let launch = world.proxy().set("policy.dir", "rules");
    std::fs::create_dir(launch.path("rules")).unwrap();
    launch.write("rules/a.yaml", "deny: ['* /a']\npolicy: {deny: ['* /b']}");
    assert_eq!(statuses(&launch).await[..3], [403, 403, 200]);

    let launch = launch
        .set("policy.deny", "nonsense")
        .args(&["--set", "policy.deny=* /a"]);
    assert_mentions(
        &refusal(launch).await,
        &["nonsense", "SWIRLS_PROXY_POLICY__DENY"],
    );
}

#[tokio::test]
async fn each_flag_sets_its_setting() {
    let world = World::start();
    let source = Server::start(None, |_| async { reply(200, &[], jwt::for_subject("svc")) });
    let launch = (Launch::default().set("source.kind", "file"))
        .set("source.audience", "another")
        .set("log.level", "off")
        .set("users.issuers", jwt::ISSUER)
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
async fn the_variables_that_kubernetes_makes_for_a_service_are_ignored() {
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
        "A__B_SERVICE_HOST",
        "A__B_PORT_53_UDP_ADDR",
    ]
    .iter()
    .fold(world.proxy(), |launch, name| {
        launch.env(&format!("SWIRLS_PROXY_{name}"), &link)
    });
    let mut proxy = launch.ready().await;
    assert_eq!(proxy.get("/").await.subject(), "workload");
    proxy.stop().await;

    let mut warnings = proxy.process.logs();
    warnings.retain(|line| line["level"] == "WARN");
    assert!(warnings.is_empty(), "{warnings:?}");
}
