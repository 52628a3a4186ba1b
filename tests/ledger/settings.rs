//! Slips in the ledger's settings and files.

use crate::rig::*;

async fn assert_refused(launch: Launch, words: &[&str]) {
    let output = launch.run().await;
    assert_eq!(output.code, Some(2), "{output:?}");
    assert_mentions(&output.stderr, words);
    assert_hides(&(output.stdout + &output.stderr), &[KEY, "hunter2"]);
}

#[tokio::test]
async fn a_bad_url_is_refused_with_the_fix() {
    let site = Site::start().await;
    for (url, words) in [
        ("http://ADDRESS", &["ledger.url", "rediss://"][..]),
        ("redis://ADDRESS/first", &["ledger.url"]),
        ("redis://:hunter2@ADDRESS", &["ledger.password_file"]),
        ("rediss://me:hunter2@ADDRESS/1", &["ledger.password_file"]),
        ("redis://me@ADDRESS", &["ledger.password_file"]),
        ("rediss://ADDRESS/#insecure", &["ledger.url"]),
        ("redis://ADDRESS?password=hunter2", &["ledger.url"]),
    ] {
        let url = url.replace("ADDRESS", &site.store.address.to_string());
        assert_refused(site.launch.clone().set("ledger.url", url), words).await;
    }
}

#[tokio::test]
async fn a_plain_url_beyond_loopback_needs_allow_insecure() {
    let site = Site::start().await;
    // This command connects to nothing.
    let launch = site.launch.clone().args(&["config"]);
    let launch = launch.set("ledger.url", "redis://store.test:6379");
    assert_refused(
        launch.clone(),
        &["ledger.url", "rediss://", "allow_insecure"],
    )
    .await;
    let output = launch.set("allow_insecure", true).run().await;
    assert_eq!(output.code, Some(0), "{output:?}");
}

#[tokio::test]
async fn a_setting_or_file_that_is_missing_is_named() {
    let site = Site::start().await;
    let launch = || site.launch.clone();
    assert_refused(launch().unset("ledger.key_file"), &["ledger.key_file"]).await;
    // Or each proxy would quietly count for itself.
    assert_refused(launch().unset("ledger.url"), &["ledger.url"]).await;
    assert_refused(launch().set("ledger.url", ""), &["ledger.url"]).await;
    let absent = launch().set("ledger.key_file", "absent");
    assert_refused(absent, &["ledger.key_file", "No such file"]).await;
    assert_refused(launch().set("ledger.key_file", KEY), &["ledger.key_file"]).await;
}

#[tokio::test]
async fn a_key_file_with_no_key_or_a_short_one_is_refused() {
    let site = Site::start().await;
    let short = format!("hunter2{}", "x".repeat(24));
    for (contents, words) in [
        (String::new(), &["ledger.key_file"][..]),
        ("\r\n \n".into(), &["ledger.key_file"]),
        (format!("{short}\r\n"), &["ledger.key_file", "32"]),
        (format!("\u{feff}{short}   "), &["ledger.key_file", "32"]),
        (format!("# {KEY}\n{KEY}"), &["line 1"]),
        (format!("{KEY}\n\n{short}\n"), &["line 3", "32"]),
    ] {
        site.launch.write("ledger.key_file", contents);
        assert_refused(site.launch.clone(), words).await;
    }
}

#[tokio::test]
async fn a_key_is_the_same_however_its_file_was_saved() {
    let site = Site::start().await;
    let issuer = [site.launch.ready().await];
    let handle = grant(&issuer[0], "alice", &[]).await;
    let utf16 = format!("\u{feff}{KEY}\r\n");
    for saved in [
        format!("{KEY}\n").into_bytes(),
        format!("\u{feff}{KEY}\r\n").into_bytes(),
        format!("\n \r\n {KEY} \n\n{}\r\n\r\n", "x".repeat(32)).into_bytes(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        site.launch.write("ledger.key_file", saved);
        let proxy = [site.launch.ready().await];
        assert_works(&proxy, &handle).await;
        assert_works(&issuer, &grant(&proxy[0], "alice", &[]).await).await;
    }
}
