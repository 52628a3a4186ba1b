//! The flags that give settings.

use std::fmt::Write;
use std::path::PathBuf;

use super::Fatal;
use crate::config::{self, Inputs, VARIABLE_PREFIX};
use crate::identity::source::KINDS;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Settings", args_override_self = true)]
pub struct Flags {
    /// A TOML or YAML file of settings [also SWIRLS_PROXY_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// The file that holds the workload's JWT
    #[arg(long, value_name = "FILE")]
    source_path: Option<String>,
    /// The endpoint that gives the workload's JWT
    #[arg(long, value_name = "URL")]
    source_url: Option<String>,
    #[arg(long, value_name = "KIND", help = kinds_help())]
    source_kind: Option<String>,
    /// The audience that the workload's JWT must have
    #[arg(long, value_name = "AUD")]
    audience: Option<String>,
    /// Whether calls bring a user's JWT: off, optional or required
    #[arg(long, value_name = "MODE")]
    users_mode: Option<String>,
    /// Where the app calls
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// Where probes and metrics are served, or off
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<String>,
    /// The API's origin
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// Where discovery of the token endpoint starts
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// The token endpoint; skips discovery
    #[arg(long, value_name = "URL")]
    token_url: Option<String>,
    /// off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
    /// text or json
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Any setting; `swirls-proxy --help` lists them all
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Flags {
    /// The process's environment, with the flags from before and after the command's name.
    pub fn inputs(groups: &[&Self]) -> Result<Inputs, Fatal> {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value)));
        let mut inputs = Inputs {
            variables: variables.collect(),
            ..Inputs::default()
        };
        for flags in groups {
            flags.add_to(&mut inputs)?;
        }
        Ok(inputs)
    }

    fn add_to(&self, inputs: &mut Inputs) -> Result<(), Fatal> {
        inputs.config_files.extend(self.config.iter().cloned());
        for pair in &self.set {
            let (key, value) = pair.split_once('=').ok_or_else(|| {
                Fatal::settings("--set takes KEY=VALUE, as in --set upstream.replay=false.")
            })?;
            inputs.set("--set", key, value);
        }
        let named = [
            ("--source-path", "source.path", &self.source_path),
            ("--source-url", "source.url", &self.source_url),
            ("--source-kind", "source.kind", &self.source_kind),
            ("--audience", "source.audience", &self.audience),
            ("--users-mode", "users.mode", &self.users_mode),
            ("--listen", "listen", &self.listen),
            ("--admin-listen", "admin.listen", &self.admin_listen),
            ("--upstream", "upstream.url", &self.upstream),
            ("--issuer", "exchange.issuer", &self.issuer),
            ("--token-url", "exchange.token_url", &self.token_url),
            ("--log-level", "log.level", &self.log_level),
            ("--log-format", "log.format", &self.log_format),
        ];
        for (name, key, value) in named {
            if let Some(value) = value {
                inputs.set(name, key, value);
            }
        }
        Ok(())
    }
}

fn kinds_help() -> String {
    let names: Vec<_> = KINDS.iter().map(|kind| kind.name).collect();
    format!("Where the workload's JWT comes from: {}", names.join(", "))
}

pub fn settings_help() -> String {
    let mut help = format!(
        "Every setting, for the file, for --set, or for the environment, where source.path is\n\
         {VARIABLE_PREFIX}SOURCE__PATH. Flags win over the environment, and that over the file.\n"
    );
    for key in config::catalog(KINDS).keys() {
        _ = write!(help, "\n  {:<31} {}", key.name, key.help);
        if !key.default.is_empty() {
            _ = write!(help, " [{}]", key.default);
        }
    }
    help
}
