//! `exec`: a command beside a proxy of its own.

use std::collections::HashMap;
use std::fs;

use crate::support::check::{assert_hides, assert_mentions};
use crate::support::launch::NOWHERE;
use crate::support::{Client, Launch, Process, Signal, World, eventually};

/// Says where the proxy is, and stays until the test removes that file.
const STAY: &str = r#"echo "$SWIRLS_API_URL" >url; while [ -e url ]; do sleep 0.05; done"#;

fn exec(launch: Launch, script: &str) -> Launch {
    let launch = launch.env("PATH", std::env::var("PATH").unwrap());
    launch.args(&["exec", "--", "sh", "-c", script])
}

/// Starts a script that holds [`STAY`], and returns a client of its proxy.
async fn staying(launch: &Launch) -> (Process, Client) {
    let process = launch.spawn();
    let url = || fs::read_to_string(launch.path("url")).unwrap_or_default();
    eventually("the child to start", async || url().ends_with('\n')).await;
    let url = url();
    let address = url.strip_prefix("http://").unwrap().strip_suffix("/api\n");
    (process, Client::new(address.unwrap()))
}

async fn childs_variables(launch: Launch) -> HashMap<String, String> {
    let output = exec(launch, "env").run().await;
    let pairs = output
        .stdout
        .lines()
        .filter_map(|line| line.split_once('='));
    pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

#[tokio::test]
async fn the_child_has_a_working_url_for_as_long_as_it_runs() {
    let world = World::start();
    // Neither port is the child's business, so one that is taken does no harm.
    let taken = world.upstream.server.address;
    let launch = world
        .proxy()
        .set("listen", taken)
        .set("admin.listen", taken);
    let launch = exec(launch, STAY);
    let (mut process, proxy) = staying(&launch).await;
    assert_eq!(proxy.post("/api/rpc/a/b", "{}").await.subject(), "workload");

    fs::remove_file(launch.path("url")).unwrap();
    assert_eq!(process.exit().await.code, Some(0));
}

#[tokio::test]
async fn the_child_gets_the_placeholder_and_none_of_the_proxys_secrets() {
    let world = World::start();
    let secrets = [
        "ACTIONS_ID_TOKEN_REQUEST_TOKEN",
        "ACTIONS_ID_TOKEN_REQUEST_URL",
        "IDENTITY_HEADER",
        "IDENTITY_ENDPOINT",
        "MSI_SECRET",
        "AZURE_FEDERATED_TOKEN_FILE",
    ];
    let launch = (secrets.iter()).fold(world.proxy(), |launch, name| launch.env(name, NOWHERE));
    let config = launch.write("proxy.toml", "drain_timeout = 5");
    let launch = (launch.env("SWIRLS_PROXY_CONFIG", config))
        .env("SWIRLS_API_KEY", "ak_the_old_key")
        .env("SWIRLS_API_URL", "the old URL")
        .env("EDITOR", "ed -s");
    let variables = childs_variables(launch).await;

    assert_eq!(variables["SWIRLS_API_KEY"], "swirls-proxy");
    assert!(variables["SWIRLS_API_URL"].starts_with("http://127.0.0.1:"));
    assert_eq!(variables["EDITOR"], "ed -s");
    for name in variables.keys() {
        let is_ours = name.starts_with("SWIRLS_PROXY_") || secrets.contains(&&**name);
        assert!(!is_ours, "{name} was inherited");
    }
}

#[tokio::test]
async fn loopback_joins_no_proxy_in_both_spellings() {
    let world = World::start();
    for own in [None, Some("NO_PROXY"), Some("no_proxy")] {
        let mut launch = world.proxy().env("HTTP_PROXY", NOWHERE);
        if let Some(name) = own {
            launch = launch.env(name, ".corp.test");
        }
        let variables = childs_variables(launch).await;
        assert_eq!(variables["HTTP_PROXY"], NOWHERE.to_string());
        for name in ["NO_PROXY", "no_proxy"] {
            let hosts: Vec<_> = variables[name].split(',').collect();
            assert!(
                hosts.contains(&"127.0.0.1") && !hosts.contains(&""),
                "{hosts:?}"
            );
            assert_eq!(hosts.contains(&".corp.test"), own.is_some(), "{name}");
        }
    }
    // Most clients take `*` for "every host" only when it stands alone.
    let variables = childs_variables(world.proxy().env("NO_PROXY", "*")).await;
    assert_eq!(variables["NO_PROXY"], "*");
}

#[tokio::test]
async fn the_streams_and_the_arguments_are_the_childs_own() {
    let world = World::start();
    let script = r#"cat; printf '[%s]' "$@"; echo complaint >&2"#;
    let launch = exec(world.proxy(), script).args(&["sh", "--help", "", "a b", "--"]);
    let output = launch.stdin("one\ntwo\n").run().await;
    assert_eq!(output.stdout, "one\ntwo\n[--help][][a b][--]");
    assert!(output.stderr.lines().any(|line| line == "complaint"));
}

#[tokio::test]
async fn the_exit_status_passes_through_as_a_shell_reports_it() {
    let world = World::start();
    for (script, code) in [("exit 0", 0), ("exit 42", 42), ("kill -KILL $$", 137)] {
        assert_eq!(exec(world.proxy(), script).run().await.code, Some(code));
    }
    let launch = world.proxy();
    launch.write("not-executable", "");
    for (program, code) in [("./missing", 127), ("./not-executable", 126)] {
        let output = launch.clone().args(&["exec", "--", program]).run().await;
        assert_eq!(output.code, Some(code));
        assert_mentions(&output.stderr, &[program]);
    }
}

#[tokio::test]
async fn signals_reach_the_child_and_the_proxy_serves_its_clean_up() {
    let world = World::start();
    // A handler here keeps the proxy from inheriting an ignored HUP, if the tests run under nohup.
    let _handled = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup());
    let signals = [
        ("TERM", Signal::TERM),
        ("INT", Signal::INT),
        ("HUP", Signal::HUP),
        ("QUIT", Signal::QUIT),
        ("USR1", Signal::USR1),
        ("USR2", Signal::USR2),
    ];
    let traps = signals.map(|(name, _)| format!("trap 'echo {name}' {name}"));
    let launch = exec(
        world.proxy(),
        &format!("{}; {STAY}; exit 3", traps.join("; ")),
    );
    // In a terminal's foreground, the proxy leaves INT and QUIT to the terminal.
    let launch = launch.in_background();
    let (mut process, proxy) = staying(&launch).await;
    for (name, signal) in signals {
        process.signal(signal);
        eventually(name, async || process.stdout().contains(name)).await;
        assert_eq!(proxy.get("/").await.subject(), "workload");
    }

    fs::remove_file(launch.path("url")).unwrap();
    let output = process.exit().await;
    assert_eq!(output.stdout, "TERM\nINT\nHUP\nQUIT\nUSR1\nUSR2\n");
    assert_eq!(output.code, Some(3));
}

#[tokio::test]
async fn a_signal_that_the_child_does_not_handle_ends_both() {
    let world = World::start();
    let (mut process, _) = staying(&exec(world.proxy(), STAY)).await;
    process.signal(Signal::TERM);
    assert_eq!(process.exit().await.code, Some(143));
}

#[tokio::test]
async fn policy_applies_and_the_trail_is_complete_at_the_exit() {
    let world = World::start();
    let launch = world.proxy().set("policy.deny", "* /private");
    let launch = exec(launch.set("audit.output", "audit.jsonl"), STAY);
    let (mut process, proxy) = staying(&launch).await;
    proxy
        .get("/private")
        .await
        .assert_error(403, "POLICY_DENIED");
    fs::remove_file(launch.path("url")).unwrap();
    process.exit().await;
    let trail = fs::read_to_string(launch.path("audit.jsonl")).unwrap();
    assert_mentions(&trail, &["/private", "denied"]);
}

#[tokio::test]
async fn bad_settings_or_no_command_run_nothing() {
    let world = World::start();
    let misspelt = exec(world.proxy().set("policy.denny", "* /*"), "echo ran");
    for launch in [misspelt, world.proxy().args(&["exec"])] {
        let output = launch.run().await;
        assert_eq!((output.code, &*output.stdout), (Some(2), ""));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_child_does_not_inherit_the_allocators_choice_of_pages() {
    let world = World::start();
    let output = exec(world.proxy(), "grep THP /proc/self/status")
        .run()
        .await;
    assert_eq!(output.stdout, "THP_enabled:\t1\n");
}

#[tokio::test]
async fn nohup_still_holds_for_the_child() {
    let world = World::start();
    let launch = world.proxy().after_shell("trap '' HUP");
    let output = exec(launch, "kill -HUP $$ $PPID; sleep 0.2; echo alive")
        .run()
        .await;
    assert_eq!((output.code, &*output.stdout), (Some(0), "alive\n"));
}

#[tokio::test]
async fn a_flag_for_a_port_is_refused_and_not_ignored() {
    let world = World::start();
    let output = world
        .proxy()
        .args(&["exec", "--listen", "0", "--", "true"])
        .run()
        .await;
    assert_eq!(output.code, Some(2));
    assert_mentions(&output.stderr, &["--listen", "free port"]);
}

#[tokio::test]
async fn its_help_lists_no_flag_that_it_refuses() {
    let output = Launch::default().args(&["exec", "--help"]).run().await;
    assert_mentions(&output.stdout, &["--source-path", "free port"]);
    assert!(!output.stdout.contains("listen"), "{}", output.stdout);
}

#[tokio::test]
async fn a_source_that_cannot_work_is_reported_however_short_the_command() {
    let world = World::start();
    let mute = crate::support::Server::start(None, |_| std::future::pending());
    let launch = world.proxy().unset("source.path");
    for (launch, clue) in [
        (launch.clone().set("source.path", "missing"), "No such file"),
        (launch.clone().set("source.url", NOWHERE), "refused"),
        (launch.set("source.url", mute.url()), "no token yet"),
    ] {
        let output = exec(launch, "exit 3").run().await;
        assert_eq!(output.code, Some(3));
        assert_mentions(&output.stderr, &[clue]);
    }
}

#[tokio::test]
async fn a_credential_is_kept_from_the_command_and_named_but_not_shown() {
    let world = World::start();
    let secrets = [
        ("CLERK_SECRET_KEY", "hunter2"),
        ("NUXT_SUPABASE_JWT_SECRET", "hunter2"),
        ("MACHINE", "ak_3fK9xQ2mZ7pL0vB8nW4tR6yH"),
    ];
    let doubtful = [
        ("CI_JOB_TOKEN", &*world.jwt),
        ("STRIPE_KEY", "sk_test_3fK9xQ2mZ7pL0vB8nW4tR6yH"),
    ];
    let harmless = [
        ("SUPABASE_ANON_KEY", &*world.jwt),
        (
            "SUPABASE_PUBLISHABLE_KEY",
            "sb_publishable_3fK9xQ2mZ7pL0vB8nW4tR6",
        ),
        ("SUPABASE_SECRET_KEY", ""),
        ("SWIRLS_API_KEY", "ak_3fK9xQ2mZ7pL0vB8nW4tR6yH"),
    ];
    let all = secrets.iter().chain(&doubtful).chain(&harmless);
    let launch = all.fold(world.proxy(), |launch, (name, value)| {
        launch.env(name, value)
    });
    let output = exec(launch, "env").run().await;
    assert_hides(&output.stdout, &secrets.map(|(name, _)| name));
    assert_mentions(&output.stdout, &harmless.map(|(name, _)| name));
    assert_mentions(&output.stdout, &doubtful.map(|(_, value)| value));
    assert_mentions(&output.stderr, &doubtful.map(|(name, _)| name));
    assert_mentions(&output.stderr, &secrets.map(|(name, _)| name));
    assert_hides(&output.stderr, &secrets.map(|(_, value)| value));
    assert_hides(&output.stderr, &harmless.map(|(name, _)| name));
}

#[tokio::test]
async fn the_command_may_run_the_proxy_again() {
    let world = World::start();
    let script = format!("{} config", crate::support::launch::BINARY);
    let output = exec(world.proxy(), &script).run().await;
    assert_eq!(output.code, Some(0), "{output:?}");
    assert_mentions(&output.stdout, &["users.mode"]);
}
