//! Settings that do nothing, and let nothing more through for it, are named at start and by `doctor`.

use super::{valid, with_config};
use crate::support::check::assert_mentions;
use crate::support::launch::NOWHERE;
use crate::support::{Launch, World};

/// What the proxy warns of at start, which `doctor` must say too.
pub async fn warnings(launch: &Launch) -> String {
    let mut proxy = launch.start().await;
    proxy.stop().await;
    let mut lines = proxy.process.logs();
    lines.retain(|line| line["level"] == "WARN");
    let doctor = launch.clone().args(&["doctor"]).run().await.stdout;
    let messages = lines.iter().map(|line| line["message"].as_str().unwrap());
    let messages: Vec<_> = messages.collect();
    assert_mentions(&doctor, &messages);
    messages.join("\n")
}

#[tokio::test]
async fn a_rule_that_a_narrower_allow_list_drops_is_named() {
    let world = World::start();
    let file = with_config(world.proxy(), "a.toml", "policy.allow = ['* /a', '* /b']");
    let narrower = file.clone().set("policy.allow", "* /b");
    assert_mentions(&warnings(&narrower).await, &["a.toml", "drops `* /a`."]);
    assert_eq!(
        warnings(&file.set("policy.allow", "* /b, * /a, * /c")).await,
        ""
    );
}

#[tokio::test]
async fn so_is_a_key_of_another_kind_of_source() {
    let world = World::start();
    let launch = world.proxy().set("source.email", "a@b.test");
    assert_mentions(&warnings(&launch).await, &["file source does not use it"]);
}

#[tokio::test]
async fn so_is_a_collector_with_no_scheme_but_not_one_that_has_it() {
    let with_scheme = NOWHERE.to_string();
    for (endpoint, is_named) in [
        (&*with_scheme, false),
        (&with_scheme["http://".len()..], true),
    ] {
        for name in [
            "OTEL_EXPORTER_OTLP_ENDPOINT",
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT",
        ] {
            let output = valid().env(name, endpoint).args(&["config"]).run().await;
            assert_eq!(output.code, Some(0));
            assert_eq!(output.stderr.contains("no scheme"), is_named, "{output:?}");
        }
    }
}
