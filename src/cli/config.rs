//! `swirls-proxy config`

use super::output::{Exit, SUCCESS, print, warn};
use crate::audit::Audit;
use crate::base::text;
use crate::config::{self, Inputs};
use crate::server::Setup;

/// Where the comments start, unless a line is longer.
const WIDTH: usize = 52;

#[derive(clap::Args)]
pub struct Args {
    /// Print the JSON Schema of a config file instead, for an editor
    #[arg(long)]
    schema: bool,
}

pub fn run(inputs: &Inputs, args: &Args) -> Exit {
    if args.schema {
        let schema = config::schema::of_config(&config::catalog());
        print(format!("{schema:#}"));
        return SUCCESS;
    }
    let listing = config::list(inputs)?;
    // Nothing is shown of settings that are wrong, since a secret may be in the wrong place.
    let warnings = match Setup::load(inputs) {
        Ok(setup) => {
            Audit::check(&setup.settings.audit)?;
            setup.warnings
        }
        Err(no_source) if no_source.0 == config::NO_SOURCE => {
            let mut for_users = inputs.clone();
            config::serve_users_only(&mut for_users, "--users-mode");
            Setup::load(&for_users)?;
            vec![no_source.to_string()]
        }
        Err(error) => return Err(error.into()),
    };
    for (line, origin) in listing {
        let origin = text::printable(&origin);
        print(format!("{line:<WIDTH$} # {origin}"));
    }
    warnings.iter().for_each(warn);
    SUCCESS
}
