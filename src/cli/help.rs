//! What `--help` adds to clap's own, and what clap makes of it: completions and man pages.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;

use super::output::{Exit, Fatal, SUCCESS, print};
use crate::base::text::quote;
use crate::config::{self, VARIABLE_PREFIX};

/// A test runs them all.
const EXAMPLES: &str = "
  swirls-proxy demo
  swirls-proxy --source-path idp.jwt
  swirls-proxy --users-mode required --set users.issuers=https://clerk.example.com
  swirls-proxy serve --config proxy.toml
  swirls-proxy doctor --source-path idp.jwt
  swirls-proxy doctor --user-jwt < idp.jwt
  swirls-proxy exec --source-path idp.jwt -- printenv SWIRLS_API_URL
  swirls-proxy status
  swirls-proxy config --config proxy.toml
  swirls-proxy config --schema > proxy.schema.json
  swirls-proxy audit trail.jsonl
  swirls-proxy policy suggest trail.jsonl > agent.toml
  swirls-proxy policy check agent.toml trail.jsonl
  swirls-proxy policy schema > policy.schema.json
  swirls-proxy probe ready
  swirls-proxy completions bash > swirls-proxy.bash
  swirls-proxy man man1";

/// `command` with all the examples and settings, and each of its subcommands with its own examples.
pub fn with_examples(command: Command) -> Command {
    let all = examples(|first| first.starts_with('-') || command.find_subcommand(first).is_some());
    let command = command.mut_subcommands(|own| match examples(|first| first == own.get_name()) {
        none if none.is_empty() => own,
        some => own.after_help(some),
    });
    let long = format!("{all}\n{}", settings());
    command.after_help(all).after_long_help(long)
}

/// Those whose first argument `is_wanted`.
fn examples(is_wanted: impl Fn(&str) -> bool) -> String {
    let wanted = |line: &&str| line.split_whitespace().nth(1).is_some_and(&is_wanted);
    match Vec::from_iter(EXAMPLES.lines().filter(wanted)).join("\n") {
        none if none.is_empty() => none,
        lines => format!("Examples:\n{lines}\n"),
    }
}

fn settings() -> String {
    let mut help = format!(
        "Every setting, for the file, for --set, or for the environment, where source.path is\n\
         {VARIABLE_PREFIX}SOURCE__PATH. Flags win over the environment, and that over the file.\n"
    );
    for key in config::catalog().keys {
        help += &format!("\n  {:<31} {}", key.name, key.help);
        if !key.default.is_empty() {
            help += &format!(" [{}]", key.default);
        }
    }
    help
}

pub fn completions(mut command: Command, shell: Shell) -> Exit {
    // Not straight to stdout, since clap panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "swirls-proxy", &mut script);
    // For bash, clap spells a name with a hyphen in two ways, and so completes no command's flags.
    let script = String::from_utf8_lossy(&script).replace("swirls__subcmd__proxy", "swirls__proxy");
    print(script.trim_end());
    SUCCESS
}

pub fn man(command: Command, folder: Option<&Path>) -> Exit {
    let command = command.disable_help_subcommand(true);
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(command).render(&mut page)?;
        print(String::from_utf8_lossy(&page).trim_end());
        return SUCCESS;
    };
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.map_err(|error| {
        let folder = quote(&folder.to_string_lossy());
        Fatal::runtime(format!(
            "Cannot write the man pages into {folder}: {error}. Name another folder."
        ))
    })?;
    SUCCESS
}
