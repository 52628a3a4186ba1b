//! The examples in `--help`, and what clap makes of it: completions and man pages.

use std::fmt::Write;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use clap::Command;
use clap_complete::Shell;

use super::{Fatal, flags, print};

/// Each task, with its command. A test runs them all.
const EXAMPLES: &[(&str, &str)] = &[
    #[cfg(feature = "sandbox")]
    ("See it work, with no account", "swirls-proxy demo"),
    (
        "Run it for a workload whose JWT is in a file",
        "swirls-proxy --source-path idp.jwt",
    ),
    (
        "Run it for users, and for agents that hold a handle",
        "swirls-proxy --users-mode required --set users.issuers=https://clerk.example.com",
    ),
    (
        "Run it from a config file",
        "swirls-proxy serve --config proxy.toml",
    ),
    (
        "Find out why a first call fails",
        "swirls-proxy doctor --source-path idp.jwt",
    ),
    (
        "Run one command beside a proxy of its own",
        "swirls-proxy exec --source-path idp.jwt -- printenv SWIRLS_API_URL",
    ),
    (
        "See whom a running proxy acts as, and under which policy",
        "swirls-proxy status",
    ),
    (
        "See each setting, and where it came from",
        "swirls-proxy config --config proxy.toml",
    ),
    (
        "Give an editor the schema of a config file",
        "swirls-proxy config --schema > proxy.schema.json",
    ),
    ("See who did what", "swirls-proxy audit trail.jsonl"),
    (
        "Write a policy from what an agent did",
        "swirls-proxy policy suggest trail.jsonl > agent.toml",
    ),
    (
        "List the calls that a policy would deny",
        "swirls-proxy policy check agent.toml trail.jsonl",
    ),
    (
        "Give an editor the schema of a policy file",
        "swirls-proxy policy schema > policy.schema.json",
    ),
    (
        "Ask from a container's health check",
        "swirls-proxy probe ready",
    ),
    (
        "Have bash complete the commands",
        "swirls-proxy completions bash > swirls-proxy.bash",
    ),
    ("Write the man pages into a folder", "swirls-proxy man man1"),
];

/// `command` with all the examples, and each of its subcommands with its own.
pub fn with_examples(command: Command) -> Command {
    let all = examples("");
    let long = format!("{all}\n{}", flags::settings_help());
    let command = command.mut_subcommands(|own| match examples(own.get_name()) {
        none if none.is_empty() => own,
        some => {
            let before = own.get_after_help().map(|text| format!("{text}\n\n"));
            own.after_help(before.unwrap_or_default() + &some)
        }
    });
    command.after_help(all).after_long_help(long)
}

fn examples(of: &str) -> String {
    let mut text = String::new();
    for (task, command) in EXAMPLES {
        if of.is_empty() || command.split(' ').nth(1) == Some(of) {
            let heading = if text.is_empty() { "Examples:\n" } else { "" };
            _ = writeln!(text, "{heading}  # {task}\n  {command}");
        }
    }
    text
}

pub fn completions(mut command: Command, shell: Shell) -> ExitCode {
    // Not straight to stdout, since clap panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "swirls-proxy", &mut script);
    // For bash, clap spells a name with a hyphen in two ways, and so completes no command's flags.
    let script = String::from_utf8_lossy(&script).replace("swirls__subcmd__proxy", "swirls__proxy");
    print(script.trim_end());
    ExitCode::SUCCESS
}

pub fn man(command: Command, folder: Option<&Path>) -> Result<ExitCode, Fatal> {
    let command = command.disable_help_subcommand(true);
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        print(String::from_utf8_lossy(&page).trim_end());
        return Ok(ExitCode::SUCCESS);
    };
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.map_err(|error: io::Error| {
        let folder = crate::base::text::quote(&folder.to_string_lossy());
        Fatal::runtime(format!(
            "Cannot write the man pages into {folder}: {error}. Name another folder."
        ))
    })?;
    Ok(ExitCode::SUCCESS)
}
