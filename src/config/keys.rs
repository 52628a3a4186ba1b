//! Every setting's name, default and meaning. The defaults, the check for unknown keys and
//! `--help` all come from this table.

pub const VARIABLE_PREFIX: &str = "SWIRLS_PROXY_";
pub const CONFIG_VARIABLE: &str = "SWIRLS_PROXY_CONFIG";
pub const DEFAULT_ISSUER: &str = "https://auth.swirls.ai";

pub struct Key {
    pub name: &'static str,
    /// Empty where the setting is unset by default.
    pub default: &'static str,
    pub help: &'static str,
}

const fn key(name: &'static str, default: &'static str, help: &'static str) -> Key {
    Key {
        name,
        default,
        help,
    }
}

#[rustfmt::skip]
pub const KEYS: &[Key] = &[
    key("listen", "localhost:8693", "Where the app calls: HOST:PORT or unix:PATH"),
    key("allow_remote", "false", "Let `listen` be an address beyond loopback"),
    key("allow_insecure", "false", "Let credentials go over plain HTTP beyond loopback"),
    key("max_connections", "4096", "Connections from the app that may be open at once"),
    key("drain_delay", "0s", "How long new calls are taken after SIGTERM"),
    key("drain_timeout", "25s", "How long open calls may then run"),
    key("admin.listen", "localhost:9693", "Where probes and metrics are served"),
    key("upstream.url", "https://swirls.ai", "The API's origin"),
    key("upstream.connect_timeout", "10s", "For DNS, TCP and TLS together"),
    key("upstream.response_timeout", "", "Until the reply's headers"),
    key("upstream.idle_timeout", "4s", "How long an unused connection is kept"),
    key("upstream.replay", "true", "Send a call again, once, after a 401"),
    key("exchange.issuer", DEFAULT_ISSUER, "Where discovery starts"),
    key("exchange.token_url", "", "The token endpoint; skips discovery"),
    key("exchange.subject_token_type", "urn:ietf:params:oauth:token-type:jwt", "The JWT's declared type"),
    key("exchange.audience", "", "For other RFC 8693 servers"),
    key("exchange.scope", "", "For other RFC 8693 servers"),
    key("exchange.resource", "", "For other RFC 8693 servers"),
    key("exchange.client_id", "", "For other RFC 8693 servers"),
    key("exchange.client_secret_file", "", "For other RFC 8693 servers"),
    key("exchange.timeout", "10s", "One attempt, and the longest wait for a token"),
    key("exchange.idle_after", "", "Stop renewing after this long with no call"),
    key("source.kind", "", "file, http, gcp, azure, github, clerk or supabase"),
    key("source.path", "", "file: the file that holds the JWT"),
    key("source.url", "", "http: the endpoint. Other kinds: their origin"),
    key("source.method", "GET", "http: the request's method"),
    key("source.headers", "", "http: the request's headers, as a map"),
    key("source.body", "", "http: the request's body"),
    key("source.json_field", "", "http: the reply's field that holds the JWT"),
    key("source.audience", "", "Asked of the provider, and checked in the JWT"),
    key("source.client_id", "", "azure: a user-assigned identity"),
    key("source.secret_file", "", "clerk: the machine secret. supabase: the password"),
    key("source.email", "", "supabase: the account to sign in as"),
    key("source.api_key_file", "", "supabase: the publishable key"),
    key("source.token_lifetime", "1h", "clerk: the life asked for each JWT"),
    key("users.mode", "off", "Calls with a user's JWT: off, optional or required"),
    key("users.issuers", "", "The only issuers that a user's JWT may have"),
    key("users.max_cached", "10000", "Users whose tokens are kept"),
    key("users.max_concurrent_exchanges", "32", "Users' exchanges under way at once"),
    key("policy.allow", "", "Rules, each `METHOD /path/glob`; denies the rest"),
    key("policy.deny", "", "Rules that win over any allow"),
    key("policy.narrow.allow", "", "A second allow list that a call must also pass"),
    key("policy.narrow.deny", "", "A second deny list"),
    key("guard.allowed_hosts", "", "Names that Host may have besides loopback's"),
    key("guard.required_header", "", "A header that every call must have"),
    key("tls.ca_file", "", "PEM roots, added to the system's"),
    key("audit.output", "off", "off, stdout or a file to append to"),
    key("audit.subject_claim", "sub", "The claim that names who acted"),
    key("log.level", "info", "off, error, warn, info, debug or trace"),
    key("log.format", "", "text or json; unset, text on a terminal"),
];

pub fn find(name: &str) -> Option<&'static Key> {
    KEYS.iter().find(|key| key.name == name)
}

/// Whether `name` is a table of settings, such as `source`.
pub fn is_section(name: &str) -> bool {
    KEYS.iter().any(|key| {
        key.name
            .strip_prefix(name)
            .is_some_and(|rest| rest.starts_with('.'))
    })
}

/// The known key that `name` was most likely meant to be.
pub fn nearest(name: &str) -> &'static str {
    let name: String = name.chars().take(100).collect();
    let distance = |key: &&Key| {
        // A key that lacks only its section is a near miss too.
        let lacks_section = key.name.ends_with(&format!(".{name}"));
        if lacks_section {
            1
        } else {
            strsim::damerau_levenshtein(key.name, &name)
        }
    };
    KEYS.iter().min_by_key(distance).map_or("", |key| key.name)
}

pub fn variable(name: &str) -> String {
    format!(
        "{VARIABLE_PREFIX}{}",
        name.replace('.', "__").to_uppercase()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting_with_its_default_and_no_other() {
        let documented: Vec<(&str, &str)> = include_str!("../../docs/settings.md")
            .split("## ")
            .filter(|section| section.starts_with("Every setting"))
            .flat_map(str::lines)
            .filter_map(|row| row.strip_prefix("| `")?.split_once("` |"))
            .map(|(name, rest)| {
                (
                    name,
                    rest.split('|').next().unwrap().trim_matches([' ', '`']),
                )
            })
            .collect();
        let known: Vec<_> = KEYS.iter().map(|key| (key.name, key.default)).collect();
        assert_eq!(documented, known);
    }
}
