//! `swirls-proxy config`

use serde_json::Value;

use super::output::{Exit, SUCCESS, print, warn};
use crate::audit::Audit;
use crate::base::text;
use crate::config::{self, Inputs};
use crate::identity::source::KINDS;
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
        let schema = config::schema::of_config(&config::catalog(KINDS));
        print(format!("{schema:#}"));
        return SUCCESS;
    }
    let listing = config::list(inputs, KINDS)?;
    // Nothing is shown of settings that are wrong, since a secret may be in the wrong place.
    let warnings = match Setup::load(inputs) {
        Ok(setup) => {
            Audit::check(&setup.settings.audit)?;
            setup.warnings
        }
        Err(no_source) if listing.lacks_source => {
            let mut for_users = inputs.clone();
            config::serve_users_only(&mut for_users, "--users-mode", KINDS);
            Setup::load(&for_users)?;
            vec![no_source.to_string()]
        }
        Err(error) => return Err(error.into()),
    };
    for setting in listing.settings {
        let line = format!("{} = {}", setting.key, toml(&setting.value));
        let origin = text::printable(&setting.origin);
        print(format!("{line:<WIDTH$} # {origin}"));
    }
    warnings.iter().for_each(warn);
    SUCCESS
}

/// On one line, and with nothing that a terminal would act on.
fn toml(value: &Value) -> String {
    let join = |items: Vec<String>| items.join(", ");
    match value {
        Value::Array(items) => format!("[{}]", join(items.iter().map(toml).collect())),
        Value::Object(fields) => {
            let field = |(name, value): (&String, _)| {
                format!("{} = {}", toml(&name.as_str().into()), toml(value))
            };
            format!("{{ {} }}", join(fields.iter().map(field).collect()))
        }
        scalar => String::from_iter(scalar.to_string().chars().map(|c| match c.is_control() {
            true => format!("\\u{:04x}", u32::from(c)),
            false => c.into(),
        })),
    }
}
