//! `swirls-proxy policy`: a policy from a trail, and a policy against a trail.

mod check;
mod observed;
mod suggest;

use std::path::PathBuf;

use super::output::{Exit, SUCCESS, print};
use super::trail::Trail;
use crate::config::{Inputs, schema};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a policy file that allows what a trail shows succeeded, and little else
    Suggest(Trail),
    /// Check a policy file, and list the recorded calls that it would deny
    ///
    /// The exit status is 0, 1 if it would deny any, or 2 for a bad file or for input that has
    /// text but no call. If the trail was made with an audit.arguments of your own, give the same
    /// settings here.
    Check {
        /// The policy file, in TOML or YAML
        file: PathBuf,
        #[command(flatten)]
        trail: Trail,
    },
    /// Print the JSON Schema of a policy file, for an editor
    Schema,
}

pub fn run(command: Command, inputs: &Inputs) -> Exit {
    match command {
        Command::Schema => {
            print(format!("{:#}", schema::of_policy_file()));
            SUCCESS
        }
        Command::Suggest(trail) => suggest::run(&trail),
        Command::Check { file, trail } => check::run(&file, &trail, inputs),
    }
}
