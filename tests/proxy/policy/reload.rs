//! SIGHUP, which reads the config file's `policy` again.

use std::fs;

use serde_json::{Value, json};

use super::{change, logged};
use crate::support::check::assert_mentions;
use crate::support::{Launch, Proxy, Signal, World};

fn configured(world: &World, text: &str) -> Launch {
    let launch = world.proxy().args(&["--config", "proxy.toml"]);
    launch.write("proxy.toml", text);
    launch
}

async fn reload(launch: &Launch, proxy: &Proxy, text: &str) -> Value {
    change(proxy, || {
        launch.write("proxy.toml", text);
        proxy.process.signal(Signal::HUP);
    })
    .await
}

async fn statuses(proxy: &Proxy) -> [u16; 3] {
    [
        proxy.get("/a").await,
        proxy.get("/b").await,
        proxy.get("/c").await,
    ]
    .map(|reply| reply.status)
}

#[tokio::test]
async fn sighup_applies_the_config_files_policy_and_nothing_else_of_it() {
    let world = World::start();
    let launch = configured(&world, "policy.deny = ['* /a']").set("policy.narrow.deny", "* /c");
    let proxy = launch.ready().await;
    let text = "guard.required_header = 'x-app'\npolicy.deny = ['* /b']";
    reload(&launch, &proxy, text).await;
    assert_eq!(statuses(&proxy).await, [200, 403, 403]);
}

#[tokio::test]
async fn losing_the_last_allow_rule_opens_nothing() {
    let world = World::start();
    let launch = configured(&world, "policy.allow = ['* /a']");
    let proxy = launch.ready().await;
    for text in [
        "policy.allow = []",
        "[policy]\nmode = 'enforce'\n# allow = ['* /a']",
    ] {
        let policy = reload(&launch, &proxy, text).await;
        assert_mentions(&policy["broken"].to_string(), &["policy.allow", "* *"]);
        assert_eq!(statuses(&proxy).await, [200, 403, 403]);
        reload(&launch, &proxy, "policy.allow = ['* /a']").await;
    }
    reload(&launch, &proxy, "policy.allow = ['* *']").await;
    assert_eq!(statuses(&proxy).await, [200; 3]);
}

#[tokio::test]
async fn sighup_starts_to_follow_a_new_folder_and_a_new_stop_file() {
    let world = World::start();
    let launch = configured(&world, "policy.deny = ['* /a']");
    let proxy = launch.ready().await;
    fs::create_dir(launch.path("rules")).unwrap();
    reload(
        &launch,
        &proxy,
        "[policy]\ndir = ['rules']\nstop_file = 'stop'",
    )
    .await;
    change(&proxy, || {
        fs::write(launch.path("rules/b.toml"), "deny = ['* /b']").unwrap()
    })
    .await;
    assert_eq!(statuses(&proxy).await, [200, 403, 200]);
    change(&proxy, || _ = launch.write("stop", "now")).await;
    assert_eq!(statuses(&proxy).await, [403; 3]);
}

#[tokio::test]
async fn a_config_file_that_is_broken_at_sighup_changes_nothing() {
    let world = World::start();
    let launch = configured(&world, "policy.deny = ['* /a']");
    let proxy = launch.ready().await;
    for (text, cause) in [
        ("\npolicy.deny = ['* /b', 'GET']", "line 2"),
        ("policy.deny = ['* /b', 'secret.*']", "`secrets.*`"),
        ("", "empty"),
        ("polcy.deny = ['* /b']", "polcy"),
        ("policy.dir = ['missing']", "must exist"),
    ] {
        assert_mentions(
            &reload(&launch, &proxy, text).await["broken"].to_string(),
            &[cause],
        );
        logged(&proxy, "ERROR", cause).await;
        assert_eq!(proxy.metric("policy_files_broken", &[]).await, 1.0);
        assert_eq!(statuses(&proxy).await, [403, 200, 200]);
    }
    change(&proxy, || {
        fs::remove_file(launch.path("proxy.toml")).unwrap();
        proxy.process.signal(Signal::HUP);
    })
    .await;
    assert_eq!(statuses(&proxy).await, [403, 200, 200]);
    assert_eq!(
        reload(&launch, &proxy, "policy.deny = ['* /b']").await["broken"],
        json!([])
    );
    assert_eq!(statuses(&proxy).await, [200, 403, 200]);
}

#[tokio::test]
async fn a_reload_that_fails_says_that_none_of_it_applies() {
    let world = World::start();
    let launch = configured(&world, "policy.deny = ['* /a']");
    let proxy = launch.ready().await;
    reload(
        &launch,
        &proxy,
        "policy.deny = ['* /b']\npolicy.dir = ['missing']",
    )
    .await;
    logged(&proxy, "ERROR", "None of the new settings apply").await;
    assert_eq!(statuses(&proxy).await, [403, 200, 200]);
}
