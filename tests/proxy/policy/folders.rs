//! The folders of `policy.dir`, as they change and break.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use super::{change, logged, put, with_folder};
use crate::audit::events;
use crate::support::check::assert_mentions;
use crate::support::{Launch, Proxy, World, eventually};

/// Which of the paths `/a`, `/b` and `/c` may be called.
async fn open_paths(proxy: &Proxy) -> String {
    let mut open = String::new();
    for name in ['a', 'b', 'c'] {
        open.extend((proxy.get(&format!("/{name}")).await.status == 200).then_some(name));
    }
    open
}

async fn until_open(proxy: &Proxy, paths: &str) {
    eventually(paths, async || open_paths(proxy).await == paths).await;
}

#[tokio::test]
async fn files_that_come_change_and_go_apply_with_no_signal() {
    let world = World::start();
    let launch = with_folder(&world).set("audit.output", "stdout");
    let mut proxy = launch.ready().await;
    assert_eq!(open_paths(&proxy).await, "abc");

    let first = change(&proxy, || put(&launch, "one.toml", "deny = ['* /a']")).await;
    assert_eq!(open_paths(&proxy).await, "bc");
    let digest = first["layers"][0]["digest"].as_str().unwrap();
    let layer = json!({ "layer": "rules/one.toml", "digest": digest, "mode": "enforce" });
    assert_eq!(
        first,
        json!({ "layers": [layer], "broken": [], "stopped": null })
    );
    let labels = [("layer", "rules/one.toml"), ("digest", digest)];
    assert_eq!(proxy.metric("policy_info", &labels).await, 1.0);

    // In place, and of the same length.
    fs::write(launch.path("rules/one.toml"), "deny = ['* /b']").unwrap();
    until_open(&proxy, "ac").await;
    assert_eq!(proxy.metric("policy_info", &labels).await, 0.0);
    assert_eq!(proxy.metric("policy_info", &[]).await, 1.0);
    fs::remove_file(launch.path("rules/one.toml")).unwrap();
    until_open(&proxy, "abc").await;
    logged(&proxy, "WARN", "layer is gone").await;

    let changes = events(&proxy.stop().await.stdout, "policy");
    assert_eq!(changes.len(), 3, "{changes:?}");
    assert_eq!(
        (&changes[0]["layers"], &changes[2]["layers"]),
        (&first["layers"], &json!([]))
    );
}

#[tokio::test]
async fn every_file_of_every_folder_is_a_layer_however_it_was_saved() {
    let world = World::start();
    let launch = with_folder(&world).set("policy.dir", "rules, more");
    fs::create_dir_all(launch.path("more/.old")).unwrap();
    let utf16 = "\u{feff}policy:\r\n  deny:\r\n    - '* /a'\r\n".encode_utf16();
    put(
        &launch,
        "WINDOWS.YML",
        utf16.flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    put(&launch, "same.toml", "\u{feff}[policy]\rdeny = \"* /a\"");
    launch.write("more/b.yaml", "---\ndeny: ['* /b']");
    for skipped in [
        "rules/.hidden.toml",
        "rules/backup.toml~",
        "rules/#same.toml#",
        "rules/same.toml.bak",
        "more/.old/c.toml",
    ] {
        launch.write(skipped, "deny = ['* /c']");
    }
    let proxy = launch.ready().await;
    assert_eq!(open_paths(&proxy).await, "c");
    let layers = proxy.status().await["policy"]["layers"].take();
    assert_eq!(layers[0]["digest"], layers[1]["digest"]);
}

#[tokio::test]
async fn rules_in_a_folder_inside_are_never_passed_over() {
    let world = World::start();
    let launch = with_folder(&world);
    fs::create_dir(launch.path("rules/team")).unwrap();
    assert_eq!(open_paths(&launch.ready().await).await, "abc");
    launch.write("rules/team/a.toml", "deny = ['* /a']");
    let output = launch.run().await;
    assert_eq!(output.code, Some(2));
    assert_mentions(&output.stderr, &["rules/team", "Add it to policy.dir"]);
    let both = launch.set("policy.dir", "rules, ./rules/team");
    assert_eq!(open_paths(&both.ready().await).await, "bc");
}

/// As the kubelet updates a ConfigMap's volume.
fn project(launch: &Launch, version: u32, files: &[(&str, &str)]) {
    let (folder, data) = (launch.path("rules"), format!("..2026_01_0{version}"));
    fs::create_dir(folder.join(&data)).unwrap();
    for (name, text) in files {
        fs::write(folder.join(&data).join(name), text).unwrap();
    }
    symlink(&data, folder.join("..data_tmp")).unwrap();
    fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
    for (name, _) in files
        .iter()
        .filter(|(name, _)| !folder.join(name).is_symlink())
    {
        symlink(format!("..data/{name}"), folder.join(name)).unwrap();
    }
    for entry in fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if !entry.exists() {
            fs::remove_file(entry).unwrap();
        }
    }
    let _ = fs::remove_dir_all(folder.join(format!("..2026_01_0{}", version - 1)));
}

#[tokio::test]
async fn a_config_maps_volume_is_followed_through_its_swaps() {
    let world = World::start();
    let launch = with_folder(&world);
    project(&launch, 1, &[("policy.yaml", "deny: ['* /a']")]);
    let proxy = launch.ready().await;
    assert_eq!(open_paths(&proxy).await, "bc");
    project(&launch, 2, &[("policy.yaml", "deny: ['* /b']")]);
    until_open(&proxy, "ac").await;
    project(&launch, 3, &[("renamed.toml", "deny = ['* /c']")]);
    until_open(&proxy, "ab").await;
    project(&launch, 4, &[]);
    until_open(&proxy, "abc").await;
    assert_eq!(proxy.metric("policy_files_broken", &[]).await, 0.0);
}

#[tokio::test]
async fn a_broken_file_or_folder_stops_the_start() {
    let world = World::start();
    let large = format!("deny = ['* /a']\n#{}", "x".repeat(1 << 20));
    for (name, text, cause) in [
        ("a.toml", "", "empty"),
        ("a.yaml", "# deny: ['* /a']\n", "empty"),
        ("a.toml", "[policy]\n", "empty"),
        ("a.toml", "allow = []", "allow everything"),
        (
            "a.yaml",
            "allow:\n  # - secrets.*\ndeny: ['* /a']",
            "allow everything",
        ),
        ("a.toml", "deny = ['* /a'", "TOML"),
        ("a.toml", "deny = ['/a']", "no method"),
        (
            "a.toml",
            "allow = ['* /a']\n[policy]\nallow = ['* /b']",
            "twice",
        ),
        ("a.yaml", "deny: ['* /a']\ndeny: ['* /b']", "deny"),
        ("a.toml", "[policy.narrow]\ndeny = ['* /a']", "narrow"),
        ("a.toml", "listen = '127.0.0.1:1'", "listen"),
        ("a.txt", "deny = ['* /a']", ".toml"),
        ("a.toml.tmp", "deny = ['* /a']", ".toml"),
        ("a.toml", "mode = 'enforce'", "restrict nothing"),
        ("a.toml", &large, "1024 KiB"),
    ] {
        let launch = with_folder(&world);
        put(&launch, name, text);
        let output = launch.run().await;
        assert_eq!(output.code, Some(2), "{cause}");
        assert_mentions(&output.stderr, &[&format!("rules/{name}"), cause]);
        fs::remove_file(launch.path("rules").join(name)).unwrap();
    }
    let launch = with_folder(&world);
    for number in 0..257 {
        put(&launch, &format!("{number}.toml"), "deny = ['* /a']");
    }
    for (folder, cause) in [
        ("rules", "256 files"),
        ("missing", "must exist"),
        ("rules/1.toml", "folder"),
    ] {
        let output = launch.clone().set("policy.dir", folder).run().await;
        assert_eq!(output.code, Some(2));
        assert_mentions(&output.stderr, &[folder, cause]);
    }
}

#[tokio::test]
async fn a_file_that_breaks_keeps_its_last_good_rules() {
    let world = World::start();
    let launch = with_folder(&world);
    put(&launch, "a.toml", "allow = ['* /a']");
    let proxy = launch.ready().await;
    for (text, cause) in [
        ("\nallow = ['* /a', 'GET']", "line 2"),
        ("", "empty"),
        ("allow = []", "allow everything"),
    ] {
        let policy = change(&proxy, || put(&launch, "a.toml", text)).await;
        assert_mentions(&policy["broken"].to_string(), &["rules/a.toml", cause]);
        assert_mentions(
            &logged(&proxy, "ERROR", cause).await.concat(),
            &["rules/a.toml"],
        );
        assert_eq!(proxy.metric("policy_files_broken", &[]).await, 1.0);
        assert_eq!(open_paths(&proxy).await, "a");
        assert!(proxy.is_ready().await);
    }
    let policy = change(&proxy, || put(&launch, "a.toml", "allow = ['* /b']")).await;
    assert_eq!(
        (&policy["broken"], &*open_paths(&proxy).await),
        (&json!([]), "b")
    );
    assert_eq!(proxy.metric("policy_files_broken", &[]).await, 0.0);
}

#[tokio::test]
async fn a_new_file_that_is_broken_denies_everything() {
    let world = World::start();
    let launch = with_folder(&world);
    let proxy = launch.ready().await;
    change(&proxy, || {
        put(&launch, "new.yaml", "mode: observe\ndeny: [")
    })
    .await;
    assert_mentions(
        &proxy.get("/a").await.assert_error(403, "POLICY_DENIED"),
        &["new.yaml", "broken"],
    );
    fs::remove_file(launch.path("rules/new.yaml")).unwrap();
    until_open(&proxy, "abc").await;

    change(&proxy, || {
        symlink("nowhere", launch.path("rules/link.toml")).unwrap()
    })
    .await;
    assert_eq!(open_paths(&proxy).await, "");
}

#[tokio::test]
async fn a_folder_that_vanishes_lifts_nothing() {
    let world = World::start();
    let launch = with_folder(&world);
    put(&launch, "a.toml", "deny = ['* /a']");
    let proxy = launch.ready().await;
    let policy = change(&proxy, || {
        fs::rename(launch.path("rules"), launch.path("moved")).unwrap()
    })
    .await;
    assert_mentions(&policy["broken"].to_string(), &["rules", "must exist"]);
    assert_eq!(open_paths(&proxy).await, "bc");

    launch.write("moved/a.toml", "deny = ['* /b']");
    fs::rename(launch.path("moved"), launch.path("rules")).unwrap();
    until_open(&proxy, "ac").await;
    assert_eq!(proxy.metric("policy_files_broken", &[]).await, 0.0);
}
