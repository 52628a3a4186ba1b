//! `--help` is enough to start from.

use crate::doctor::Clinic;
use crate::support::Launch;
use crate::support::check::assert_mentions;
use crate::users::call_as;

async fn help(args: &[&str]) -> String {
    let output = Launch::default().args(args).run().await;
    assert_eq!((output.code, &*output.stderr), (Some(0), ""), "{args:?}");
    output.stdout
}

#[tokio::test]
async fn every_example_works_as_it_is_printed() {
    let help = help(&["--help"]).await;
    let (_, examples) = help.split_once("Examples:\n").unwrap();
    let examples: Vec<_> = examples
        .lines()
        .take_while(|line| !line.is_empty())
        .collect();
    assert!(examples.len() >= 4, "{help}");

    let clinic = Clinic::start();
    let jwt = clinic.mint(serde_json::json!({}));
    for example in examples {
        let words: Vec<_> = example.split_whitespace().collect();
        assert_eq!(words[0], "swirls-proxy");
        let launch = clinic.world.proxy().unset("source.path").args(&words[1..]);
        let launch = launch.env("PATH", std::env::var("PATH").unwrap());
        launch.write("idp.jwt", &jwt);
        if words[1].starts_with('-') {
            let proxy = launch.ready().await;
            assert_eq!(call_as(&proxy, &jwt).await.subject(), "workload");
        } else {
            let output = launch.run().await;
            assert_eq!(output.code, Some(0), "{example}: {output:?}");
            assert_ne!(output.stdout, "");
        }
    }
}

#[tokio::test]
async fn it_lists_settings_with_their_defaults_and_each_command_has_its_own() {
    let words = [
        "SWIRLS_PROXY_SOURCE__PATH",
        "policy.deny",
        "[localhost:8693]",
    ];
    assert_mentions(&help(&["--help"]).await, &words);
    for (command, word) in [
        ("serve", "--config"),
        ("doctor", "--user-jwt"),
        ("exec", "SWIRLS_API_URL"),
        ("probe", "ready"),
    ] {
        assert_mentions(&help(&[command, "--help"]).await, &[word]);
    }
    assert_mentions(&help(&["--version"]).await, &[env!("CARGO_PKG_VERSION")]);
}
