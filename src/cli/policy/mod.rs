//! `swirls-proxy policy`: a policy from a trail, and a policy against a trail.

mod check;
mod observed;
mod peaks;
mod suggest;

use std::path::PathBuf;
use std::process::ExitCode;

use super::{Fatal, Flags, print};
use crate::config::schema;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a policy file that allows what a trail shows succeeded, and little else
    Suggest {
        /// Files that hold the trail. With none, or `-`, it is standard input
        #[arg(value_name = "AUDIT")]
        trail: Vec<PathBuf>,
    },
    /// Check a policy file, and list the recorded calls that it would deny
    ///
    /// The exit status is 0, 1 if it would deny any, or 2 for a bad file or for input that has
    /// text but no call. If the trail was made with an audit.arguments of your own, give the same
    /// settings here.
    Check {
        /// The policy file, in TOML or YAML
        file: PathBuf,
        /// Files that hold the trail. With none, or `-`, it is standard input
        #[arg(value_name = "AUDIT")]
        trail: Vec<PathBuf>,
        #[command(flatten)]
        flags: Box<Flags>,
    },
    /// Print the JSON Schema of a policy file, for an editor
    Schema,
}

pub fn run(command: Command, before: &Flags) -> Result<ExitCode, Fatal> {
    match command {
        Command::Schema => {
            print(format_args!("{:#}", schema::of_policy_file()));
            Ok(ExitCode::SUCCESS)
        }
        Command::Suggest { trail } => suggest::run(&trail),
        Command::Check { file, trail, flags } => {
            check::run(&file, &trail, &Flags::inputs(&[before, &flags])?)
        }
    }
}
