//! What `doctor`, `status` and the metrics say of the store.

use crate::rig::*;

/// Its check named `ledger`.
async fn examine(launch: &Launch) -> Value {
    let launch = launch.clone().set("log.level", "trace");
    let output = launch.args(&["doctor", "--json"]).run().await;
    assert_hides(&format!("{output:?}"), &[KEY, PASSWORD]);
    let report: Value = serde_json::from_str(&output.stdout).expect(&output.stderr);
    let mut steps = report["steps"].as_array().unwrap().iter();
    let step = steps.find(|step| step["step"] == "ledger").unwrap();
    assert_eq!(
        output.code,
        Some((step["status"] == "failed").into()),
        "{report}"
    );
    step.clone()
}

#[track_caller]
fn assert_finds(step: Value, status: &str, words: &[&str]) {
    assert_eq!(step["status"], status, "{step}");
    assert_mentions(&step.to_string(), words);
}

/// What `status` prints of the ledger.
async fn status_line(proxy: &Proxy) -> String {
    let launch = Launch::default().set("admin.listen", &proxy.admin.address);
    let printed = launch.args(&["status"]).run().await.stdout.to_lowercase();
    let line = printed.lines().find(|line| line.starts_with("ledger"));
    line.expect(&printed).into()
}

#[tokio::test]
async fn doctor_tries_the_store_and_names_each_fault() {
    let mut site = Site::secured(WITH_LOG).await;
    let address = site.store.address.to_string();
    assert_finds(examine(&site.launch).await, "ok", &[&address]);

    site.store.run("CONFIG SET maxmemory-policy volatile-lru");
    assert_finds(
        examine(&site.launch).await,
        "failed",
        &["volatile-lru", "noeviction"],
    );
    site.store
        .run("CONFIG SET maxmemory-policy noeviction appendonly no");
    assert_mentions(&examine(&site.launch).await.to_string(), &["appendonly"]);
    site.store.run("ACL SETUSER sidecar -@scripting");
    assert_finds(examine(&site.launch).await, "failed", &["its user"]);
    site.store.run("ACL SETUSER sidecar resetpass >another");
    assert_finds(
        examine(&site.launch).await,
        "failed",
        &["ledger.password_file"],
    );
    site.store.kill();
    assert_finds(examine(&site.launch).await, "failed", &[&address]);
}

#[tokio::test]
async fn doctor_fails_on_a_replica() {
    let site = Site::start().await;
    let replica = site.store.replica(WITH_LOG).await;
    let launch = site.launch.clone().on_store(&replica);
    assert_finds(examine(&launch).await, "failed", &["replica"]);
}

#[tokio::test]
async fn the_status_says_where_the_ledger_is_and_whether_it_survives_a_restart() {
    for (settings, survives_restart) in [(WITH_LOG, true), (&[], false)] {
        let site = Site::secured(settings).await;
        let proxy = site.launch.ready().await;
        grant(&proxy, "alice", &[]).await;
        let ledger = proxy.status().await["ledger"].take();
        let expected = json!({
            "address": ledger["address"],
            "name": "swirls-proxy",
            "keys": [ledger["keys"][0]],
            "survives_restart": survives_restart,
            "eviction": null,
            "error": null,
        });
        assert_eq!(ledger, expected);
        for shown in [ledger["address"].to_string(), status_line(&proxy).await] {
            assert_mentions(&shown, &[&site.store.address.to_string()]);
            assert_hides(&shown, &[PASSWORD]);
        }
    }
    let world = crate::support::World::plain();
    let in_memory = world.proxy().in_memory().ready().await;
    assert_eq!(in_memory.status().await.get("ledger"), Some(&Value::Null));
}

#[tokio::test]
async fn an_idle_proxy_notices_an_outage_and_its_end() {
    let mut site = Site::start().await;
    let proxy = site.launch.ready().await;
    let handle = grant(&proxy, "alice", &[]).await;
    let operations =
        async |result| (proxy.metric("ledger_operations_total", &[("result", result)])).await;
    assert!(operations("ok").await >= 1.0);
    assert!(proxy.metric("ledger_duration_seconds_count", &[]).await >= 1.0);
    assert_eq!(operations("error").await, 0.0);
    assert_eq!(proxy.metric("grants_live", &[]).await, 0.0);
    let healthy = status_line(&proxy).await;

    site.store.kill();
    proxy.until_metric("ledger_failing", &[], 1.0).await;
    assert!(proxy.status().await["ledger"]["error"].is_string());
    assert_ne!(status_line(&proxy).await, healthy);
    let errors = operations("error").await;
    call_as(&proxy, &handle).await;
    assert!(operations("error").await > errors);
    let unavailable = [("reason", "LEDGER_UNAVAILABLE")];
    assert_eq!(proxy.metric("errors_total", &unavailable).await, 1.0);

    site.store.start_again().await;
    proxy.until_metric("ledger_failing", &[], 0.0).await;
    assert_eq!(proxy.status().await["ledger"]["error"], Value::Null);
    assert_eq!(status_line(&proxy).await, healthy);
}
