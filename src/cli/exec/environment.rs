//! The variables that the command gets.

use tokio::process::Command;

use crate::base::{secret, text};
use crate::config::{Inputs, Listen, VARIABLE_PREFIX};
use crate::identity::PLACEHOLDER;
use crate::identity::source;

const API_KEY: &str = "SWIRLS_API_KEY";
const LOOPBACK_NAMES: &str = "localhost,127.0.0.1,::1";

/// With any of these, a process can get a JWT from Clerk or Supabase, or sign one.
const PROVIDERS_SECRETS: [&str; 10] = [
    "CLERK_SECRET_KEY",
    "CLERK_MACHINE_SECRET_KEY",
    "CLERK_API_KEY",
    "SUPABASE_SECRET_KEY",
    "SUPABASE_SECRET_KEYS",
    "SUPABASE_SERVICE_KEY",
    "SUPABASE_SERVICE_ROLE_KEY",
    "SUPABASE_JWT_SECRET",
    "SUPABASE_ACCESS_TOKEN",
    "SUPABASE_DB_PASSWORD",
];

pub fn prepare(command: &mut Command, inputs: &Inputs, proxy: &Listen) {
    let (mut withheld, mut inherited) = (Vec::new(), Vec::new());
    for (name, value) in &inputs.variables {
        let mut sources = source::SECRET_VARIABLES.into_iter().flatten();
        if name.starts_with(VARIABLE_PREFIX) || sources.any(|secret| secret == name) {
            command.env_remove(name);
        } else if name != API_KEY && reaches_swirls(name, text::unquote(value)) {
            command.env_remove(name);
            withheld.push(text::printable(name));
        } else if name != API_KEY && may_reach_swirls(name, text::unquote(value)) {
            inherited.push(text::printable(name));
        }
    }
    if !inherited.is_empty() {
        tracing::warn!(
            "The command inherits {}. If such a credential is your identity provider's, the \
             command can reach Swirls without the proxy, so unset it.",
            inherited.join(", ")
        );
    }
    if !withheld.is_empty() {
        tracing::warn!(
            "The command does not inherit {}, since with such a credential it could reach Swirls \
             without the proxy, its policy and its audit. A command that is trusted with one can \
             read it from a file.",
            withheld.join(", ")
        );
    }
    command
        .env("SWIRLS_API_URL", format!("http://{proxy}/api"))
        .env(API_KEY, PLACEHOLDER);
    // Clients differ in which spelling they read, so each keeps its own list or takes the other's.
    for spellings in [["NO_PROXY", "no_proxy"], ["no_proxy", "NO_PROXY"]] {
        let hosts = match inputs.variable(&spellings) {
            Some("*") => "*".to_owned(),
            Some(hosts) => format!("{hosts},{LOOPBACK_NAMES}"),
            None => LOOPBACK_NAMES.to_owned(),
        };
        command.env(spellings[0], hosts);
    }
}

/// Frameworks put a prefix of their own before a name, as in `NUXT_CLERK_SECRET_KEY`.
fn reaches_swirls(name: &str, value: &str) -> bool {
    let name = name.to_uppercase();
    let is_own_key = ["ak_", "swirls_", "sb_secret_"]
        .iter()
        .any(|own| value.starts_with(own));
    is_own_key && secret::looks_like_credential(value)
        || !value.is_empty() && PROVIDERS_SECRETS.iter().any(|known| name.ends_with(known))
}

/// Other services have JWTs too, and keys that start as Clerk's do.
fn may_reach_swirls(name: &str, value: &str) -> bool {
    let is_public = name.to_uppercase().contains("_ANON_") || value.starts_with("sb_publishable_");
    !is_public && secret::looks_like_credential(value)
}
