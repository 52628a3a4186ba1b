//! The flags that give settings. They may stand before a command's name, and after it.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::output::Fatal;
use crate::config::{self, Inputs};

/// Each flag, the setting that it stands for, and what it takes.
const SHORTHANDS: [(&str, &str, &str); 12] = [
    ("--source-path", "source.path", "FILE"),
    ("--source-url", "source.url", "URL"),
    ("--source-kind", "source.kind", "KIND"),
    ("--audience", "source.audience", "AUD"),
    ("--users-mode", "users.mode", "MODE"),
    ("--listen", "listen", "ADDRESS"),
    ("--admin-listen", "admin.listen", "ADDRESS"),
    ("--upstream", "upstream.url", "URL"),
    ("--issuer", "exchange.issuer", "URL"),
    ("--token-url", "exchange.token_url", "URL"),
    ("--log-level", "log.level", "LEVEL"),
    ("--log-format", "log.format", "FORMAT"),
];

pub fn all() -> Vec<Arg> {
    let flag = |name: &'static str, value: &'static str| {
        let flag = Arg::new(name).long(&name[2..]).value_name(value);
        flag.action(ArgAction::Append).help_heading("Settings")
    };
    let catalog = config::catalog();
    let shorthands = SHORTHANDS.map(|(name, key, value)| {
        let help = catalog.find(key).map_or(key, |setting| &setting.help);
        flag(name, value).help(help.to_owned())
    });
    let config = (flag("--config", "FILE").short('c'))
        .value_parser(value_parser!(PathBuf))
        .help("A TOML or YAML file of settings [also SWIRLS_PROXY_CONFIG]");
    let set = flag("--set", "KEY=VALUE").help("Any setting; `swirls-proxy --help` lists them all");
    [&[config][..], &shorthands, &[set]].concat()
}

/// `exec` refuses the flags for ports with its reason, so it has them but doesn't list them.
pub fn add(command: Command, flags: &[Arg]) -> Command {
    let is_exec = command.get_name() == "exec";
    let is_hidden = |flag: &Arg| is_exec && flag.get_id().as_str().ends_with("listen");
    command.args(flags.iter().map(|flag| flag.clone().hide(is_hidden(flag))))
}

/// The process's environment, with the flags.
pub fn inputs(arguments: &ArgMatches) -> Result<Inputs, Fatal> {
    let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
    let mut inputs = Inputs::default();
    (inputs.variables).extend(std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))));
    for group in std::iter::successors(Some(arguments), |group| Some(group.subcommand()?.1)) {
        // The error is that of a command which has no such flags.
        let Ok(files) = group.try_get_many::<PathBuf>("--config") else {
            continue;
        };
        (inputs.config_files).extend(files.into_iter().flatten().cloned());
        let values = |name| group.get_many::<String>(name).into_iter().flatten();
        for pair in values("--set") {
            let (key, value) = pair.split_once('=').ok_or_else(|| {
                Fatal::settings("--set takes KEY=VALUE, as in --set upstream.replay=false.")
            })?;
            inputs.set("--set", key, value);
        }
        for (name, key, _) in SHORTHANDS {
            if let Some(value) = values(name).last() {
                inputs.set(name, key, value);
            }
        }
    }
    Ok(inputs)
}
