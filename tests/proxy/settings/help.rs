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
async fn every_command_has_an_example_and_each_works_as_it_is_printed() {
    let text = help(&["--help"]).await;
    let section = |heading| {
        text.split_once(heading)
            .unwrap()
            .1
            .lines()
            .take_while(|line| !line.is_empty())
    };
    let examples: Vec<_> = section("Examples:\n")
        .map(str::trim)
        .filter(|line| !line.starts_with('#'))
        .collect();
    for command in section("Commands:\n").filter_map(|line| line.split_whitespace().next()) {
        if !["help", "sandbox"].contains(&command) {
            let example = format!("\n  swirls-proxy {command}");
            assert_mentions(&help(&[command, "--help"]).await, &[&example]);
        }
    }

    let clinic = Clinic::start();
    let jwt = clinic.mint(serde_json::json!({}));
    let launch = clinic
        .world
        .proxy()
        .unset("source.path")
        .env("PATH", std::env::var("PATH").unwrap());
    launch.write("idp.jwt", &jwt);
    launch.write(
        "proxy.toml",
        "source.path = 'idp.jwt'\naudit.output = 'trail.jsonl'",
    );
    let mut running = Vec::new();
    for example in examples {
        let example = example.replace("https://clerk.example.com", &clinic.idp.url());
        let (command, file) = example.split_once(" > ").unwrap_or((&example, "stdout"));
        let command = command.trim_end_matches(" < idp.jwt");
        let words: Vec<_> = command.split_whitespace().collect();
        assert_eq!(words[0], "swirls-proxy");
        let launch = launch.clone().args(&words[1..]);
        if words[1].starts_with('-') || words[1] == "serve" {
            let proxy = launch.ready().await;
            let reply = match example.contains("--users-mode") {
                true => call_as(&proxy, &jwt).await,
                false => proxy.get("/").await,
            };
            assert_eq!(reply.subject(), "workload");
            running.push(proxy);
            continue;
        }
        let output = match (words[1], running.last()) {
            ("status" | "probe", Some(proxy)) => {
                launch.clone().set("admin.listen", &proxy.admin.address)
            }
            ("doctor", _) => launch.clone().stdin(&jwt),
            _ => launch.clone(),
        };
        let output = output.run().await;
        assert_eq!(output.code, Some(0), "{example}: {output:?}");
        assert!(!output.stdout.is_empty() || words[1] == "man", "{example}");
        launch.write(file, output.stdout);
    }
    let page = std::fs::read_to_string(launch.path("man1/swirls-proxy-policy-check.1")).unwrap();
    assert_mentions(&page, &[".TH", "AUDIT"]);
}

#[tokio::test]
async fn bash_completes_a_command_and_a_flag_and_the_man_page_has_the_settings() {
    let script = help(&["completions", "bash"]).await;
    for (typed, completed) in [("stat", "status"), ("doctor --user-j", "--user-jwt")] {
        let ask = format!(
            "{script}\nCOMP_WORDS=(swirls-proxy {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             $(complete -p swirls-proxy | grep -o ' _[a-z_]*') swirls-proxy ${{COMP_WORDS[COMP_CWORD]}} ''
             echo ${{COMPREPLY[@]}}"
        );
        let bash = std::process::Command::new("bash")
            .args(["-c", &ask])
            .output()
            .unwrap();
        assert_eq!(String::from_utf8(bash.stdout).unwrap().trim(), completed);
    }
    assert_mentions(
        &help(&["man"]).await,
        &[".TH", "upstream.keep_warm", "doctor"],
    );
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

#[test]
#[cfg(target_os = "linux")]
fn output_that_is_lost_is_a_failure() {
    for args in [
        &["policy", "schema"][..],
        &["completions", "bash"],
        &["man"],
    ] {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_swirls-proxy"));
        let full = std::fs::File::create("/dev/full").unwrap();
        let output = command
            .env_clear()
            .args(args)
            .stdout(full)
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1), "{args:?}");
        assert_mentions(&String::from_utf8_lossy(&output.stderr), &["Cannot write"]);
    }
}
