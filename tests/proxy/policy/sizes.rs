//! The limits on policy files and config files, which keep their memory bounded.

use std::fs;

use super::{change, put, with_folder};
use crate::support::check::assert_mentions;
use crate::support::{Launch, World, eventually};

const MIB: usize = 1 << 20;

/// A good file of exactly 1 MiB.
fn padded(path: &str) -> String {
    let rules = format!("deny = ['* {path}'] #");
    rules.clone() + &"x".repeat(MIB - rules.len())
}

async fn refusal(launch: Launch) -> String {
    let output = launch.run().await;
    assert_eq!(output.code, Some(2), "{output:?}");
    output.stderr
}

#[tokio::test]
async fn the_files_of_all_folders_share_four_mebibytes_and_a_new_one_pushes_none_out() {
    let world = World::start();
    let launch = with_folder(&world).set("policy.dir", "rules, more");
    fs::create_dir(launch.path("more")).unwrap();
    for name in ["rules/b.toml", "rules/c.toml", "more/d.toml", "more/e.toml"] {
        launch.write(name, padded("/a"));
    }
    let proxy = launch.ready().await;
    proxy.get("/a").await.assert_error(403, "POLICY_DENIED");
    proxy.get("/b").await.assert_status(200);

    let policy = change(&proxy, || put(&launch, "a.toml", "deny = []")).await;
    assert_eq!(policy["broken"].as_array().unwrap().len(), 1);
    assert_mentions(&policy["broken"].to_string(), &["rules/a.toml", "4 MiB"]);
    proxy.get("/b").await.assert_error(403, "POLICY_DENIED");

    fs::remove_file(launch.path("more/e.toml")).unwrap();
    eventually("room", async || proxy.get("/b").await.status == 200).await;
}

#[tokio::test]
async fn a_folder_full_of_large_files_stops_the_start() {
    let launch = with_folder(&World::start());
    let large = launch.write("large", padded("/a"));
    for number in 0..256 {
        fs::hard_link(&large, launch.path(&format!("rules/{number}.toml"))).unwrap();
    }
    assert_mentions(&refusal(launch).await, &["`rules`", "4 MiB"]);
}

#[tokio::test]
async fn rules_that_would_take_too_much_memory_are_refused() {
    let world = World::start();
    let launch = with_folder(&world);
    let rule = format!("'POST /a f={}',", ["v"; 20_000].join("|"));
    put(&launch, "a.toml", format!("deny = [{}]", rule.repeat(8)));
    launch.ready().await;
    put(&launch, "b.toml", format!("deny = [{}]", rule.repeat(8)));
    assert_mentions(&refusal(launch).await, &["rules/b.toml", "14 MiB"]);
}

#[tokio::test]
async fn a_small_file_that_stands_for_a_large_one_is_refused() {
    let aliases = format!(
        "deny: [&a '* /{}'{}]",
        "a".repeat(40_000),
        ", *a".repeat(10_000)
    );
    let tables = String::from_iter((0..1000).map(|number| format!("a{number}.b.c.d = 1\n")));
    for (name, text, cause) in [
        ("a.yaml", aliases, "alias"),
        ("a.yaml", "- ".repeat(100_000), "nested"),
        ("a.json", format!("[{}1]", "1,".repeat(400_000)), "commas"),
        ("a.toml", tables, "tables"),
    ] {
        let world = World::start();
        let as_policy = with_folder(&world);
        put(&as_policy, name, &text);
        let as_config = world.proxy().args(&["--config", name]);
        as_config.write(name, &text);
        for launch in [as_config, as_policy] {
            assert_mentions(&refusal(launch).await, &[name, cause]);
        }
    }
}
