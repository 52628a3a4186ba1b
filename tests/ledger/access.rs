//! TLS, the user, the password and the database.

use crate::rig::*;
use crate::support::Ca;

/// Requires that a proxy starts, refuses what needs the store, and says why.
async fn assert_shut_out(launch: Launch, cause: &str) {
    let mut proxy = launch.set("log.level", "trace").ready().await;
    let refusal = send(&proxy, &jwt::for_subject("alice"), LIMITED).await;
    let told = refusal.assert_error(503, "LEDGER_UNAVAILABLE");
    let status = proxy.status().await;
    assert_mentions(status["ledger"]["error"].as_str().unwrap(), &[cause]);
    let log = proxy.stop().await.stderr;
    assert_mentions(&log, &[cause]);
    assert_hides(&format!("{told}{status}{log}"), &[PASSWORD, KEY]);
}

#[tokio::test]
async fn the_urls_user_and_database_are_used() {
    let site = Site::secured(WITH_LOG).await;
    let proxy = site.launch.ready().await;
    grant(&proxy, "alice", &[]).await;
    assert_mentions(
        &site.store.ask::<String>("CLIENT", "LIST"),
        &["user=sidecar"],
    );
    assert_mentions(&site.store.info("db3"), &["keys="]);
    assert_eq!(site.store.info("db0"), "");
}

#[tokio::test]
async fn a_password_needs_no_user_and_may_be_saved_by_any_editor() {
    let site = Site::start().await;
    site.store.ask::<()>("CONFIG SET requirepass", PASSWORD);
    assert_shut_out(site.launch.clone(), "ledger.password_file").await;
    for saved in [PASSWORD.to_owned(), format!("\u{feff}{PASSWORD}\r\n")] {
        let launch = site.launch.clone().set_file("ledger.password_file", saved);
        grant(&*launch.ready().await, "alice", &[]).await;
    }
}

#[tokio::test]
async fn a_new_password_is_taken_up_with_no_restart() {
    let site = Site::secured(WITH_LOG).await;
    let fleet = site.fleet().await;
    let handle = grant(&fleet[0], "alice", &[]).await;
    site.store
        .run("ACL SETUSER sidecar resetpass >the-next-password");
    site.store.run("CLIENT KILL USER sidecar");
    assert_shut_out(site.launch.clone(), "ledger.password_file").await;
    let refusal = call_as(&fleet[1], &handle).await;
    refusal.assert_error(503, "LEDGER_UNAVAILABLE");

    site.launch
        .write("ledger.password_file", "the-next-password");
    until_back(&fleet, &handle).await;
    assert_works(&fleet, &handle).await;
}

#[tokio::test]
async fn a_store_whose_certificate_is_not_trusted_is_sent_nothing() {
    let site = Site::secured(WITH_LOG).await;
    let by_name = format!("rediss://sidecar@localhost:{}", site.store.address.port());
    assert_shut_out(
        site.launch.clone().set("ledger.url", by_name),
        "certificate",
    )
    .await;
    site.launch.write("tls.ca_file", Ca::generate().pem());
    assert_shut_out(site.launch.clone(), "certificate").await;
    assert_eq!(site.store.info("cmdstat_auth"), "");
}
