//! The settings, and the checks that span several.
//!
//! A field's comment is its help. Its default stands in its schema, spelt as a user would write it,
//! and is read as the lowest layer.

use std::path::PathBuf;
use std::time::Duration;

use http::HeaderName;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};
use tracing::level_filters::LevelFilter;
use url::Url;

use super::forms::{self, Fields, Parsed, delay, parsed, placed, timeout, timeout_or_never};
use super::layers::Layers;
use super::ledger::LedgerSettings;
use super::listen::Listen;
use super::place::{ConfigError, Placed};
use super::policy::PolicySettings;
use super::source::SourceSettings;
use crate::base::secret::Secret;
use crate::base::{host, text};

pub const DEFAULT_ISSUER: &str = "https://auth.swirls.ai";
const MAX_RECORDED_FIELDS: usize = 16;
const LOG_LEVELS: [&str; 7] = ["off", "error", "warn", "warning", "info", "debug", "trace"];

#[derive(Deserialize, JsonSchema)]
pub struct Settings {
    /// Where the app calls: HOST:PORT or unix:PATH
    #[schemars(with = "Placed<String>", extend("default" = "localhost:8693"))]
    pub listen: Placed<Listen>,
    /// Let `listen` be an address beyond loopback
    #[schemars(extend("default" = false))]
    pub allow_remote: bool,
    /// Let credentials go over plain HTTP beyond loopback
    #[schemars(extend("default" = false))]
    pub allow_insecure: bool,
    /// Connections from the app that may be open at once
    #[schemars(extend("default" = 4096))]
    pub max_connections: usize,
    /// How long new calls are taken after SIGTERM
    #[serde(deserialize_with = "delay")]
    #[schemars(with = "String", extend("default" = "0s"))]
    pub drain_delay: Duration,
    /// How long open calls may then run
    #[serde(deserialize_with = "delay")]
    #[schemars(with = "String", extend("default" = "25s"))]
    pub drain_timeout: Duration,
    pub admin: AdminSettings,
    pub upstream: UpstreamSettings,
    pub exchange: ExchangeSettings,
    pub source: SourceSettings,
    pub users: UsersSettings,
    pub grants: GrantsSettings,
    pub ledger: LedgerSettings,
    pub policy: PolicySettings,
    #[serde(default)]
    pub guard: GuardSettings,
    #[serde(default)]
    pub tls: TlsSettings,
    pub audit: AuditSettings,
    pub log: LogSettings,
}

#[derive(Deserialize, JsonSchema)]
pub struct AdminSettings {
    /// Where probes and metrics are served, or off
    #[serde(deserialize_with = "address_or_off")]
    #[schemars(with = "String", extend("default" = "localhost:9693"))]
    pub listen: Option<Listen>,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub struct UpstreamSettings {
    /// The API's origin
    #[serde(deserialize_with = "api_origin")]
    #[schemars(with = "Placed<String>", extend("format" = "uri", "default" = "https://swirls.ai"))]
    pub url: Placed<Url>,
    /// For DNS, TCP and TLS together
    #[serde(deserialize_with = "timeout")]
    #[schemars(with = "String", extend("default" = "10s"))]
    pub connect_timeout: Duration,
    /// Until the reply's headers
    #[serde(deserialize_with = "timeout_or_never")]
    #[schemars(with = "String", extend("default" = "never"))]
    pub response_timeout: Option<Duration>,
    /// auto or http1
    #[schemars(extend("default" = "auto"))]
    pub protocol: Protocol,
    /// How long an HTTP/2 connection is kept ready after the last call; 0s is off
    #[serde(deserialize_with = "delay")]
    #[schemars(with = "String", extend("default" = "10m"))]
    pub keep_warm: Duration,
    /// How long an unused HTTP/1.1 connection is kept
    #[serde(deserialize_with = "delay")]
    #[schemars(with = "String", extend("default" = "4s"))]
    pub idle_timeout: Duration,
    /// Send a call again, once, after a 401
    #[schemars(extend("default" = true))]
    pub replay: bool,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub struct ExchangeSettings {
    /// Where discovery starts
    #[serde(deserialize_with = "url")]
    #[schemars(with = "Placed<String>", extend("format" = "uri", "default" = DEFAULT_ISSUER))]
    pub issuer: Placed<Url>,
    /// The token endpoint; skips discovery
    #[serde(default, deserialize_with = "url")]
    #[schemars(with = "Placed<String>", extend("format" = "uri"))]
    pub token_url: Option<Placed<Url>>,
    /// The JWT's declared type
    #[schemars(extend("default" = "urn:ietf:params:oauth:token-type:jwt"))]
    pub subject_token_type: String,
    /// For other RFC 8693 servers
    pub audience: Option<String>,
    /// For other RFC 8693 servers
    pub scope: Option<String>,
    /// For other RFC 8693 servers
    pub resource: Option<String>,
    /// For other RFC 8693 servers
    pub client_id: Option<String>,
    /// For other RFC 8693 servers
    pub client_secret_file: Option<Placed<PathBuf>>,
    /// Extra fields for other RFC 8693 servers, as a map
    #[schemars(with = "Placed<Fields>")]
    pub form: Option<Placed<FormFields>>,
    /// One attempt, and the longest wait for a token
    #[serde(deserialize_with = "timeout")]
    #[schemars(with = "String", extend("default" = "10s"))]
    pub timeout: Duration,
    /// Stop renewing after this long with no call
    #[serde(deserialize_with = "timeout_or_never")]
    #[schemars(with = "String", extend("default" = "never"))]
    pub idle_after: Option<Duration>,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub struct UsersSettings {
    /// Calls with a user's JWT: off, optional or required
    #[schemars(extend("default" = "off"))]
    pub mode: UsersMode,
    /// The only issuers that a user's JWT may have, or `*` for any; needed with users on
    #[serde(default)]
    pub issuers: Vec<String>,
    /// Users whose tokens are kept
    #[schemars(extend("default" = 10000))]
    pub max_cached: usize,
    /// Users' exchanges under way at once
    #[schemars(extend("default" = 32))]
    pub max_concurrent_exchanges: usize,
    /// Check JWTs against their issuers' keys, so that a known user needs no exchange
    #[schemars(extend("default" = true))]
    pub verify: bool,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub struct GrantsSettings {
    /// How long a grant lives, unless its request says otherwise
    #[serde(deserialize_with = "timeout")]
    #[schemars(with = "String", extend("default" = "2m"))]
    pub default_life: Duration,
    /// Live grants of one user
    #[schemars(extend("default" = 1000))]
    pub max_per_user: usize,
    /// Live grants of all users together, in the ledger in memory
    #[schemars(extend("default" = 10000))]
    pub max: usize,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
pub struct GuardSettings {
    /// Names that Host may have besides loopback's
    #[serde(default, deserialize_with = "hosts")]
    #[schemars(with = "Vec<String>")]
    pub allowed_hosts: Vec<String>,
    /// A header that every call must have
    #[serde(default, deserialize_with = "header_name")]
    #[schemars(with = "String")]
    pub required_header: Option<HeaderName>,
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct TlsSettings {
    /// PEM roots, added to the system's
    pub ca_file: Option<Placed<PathBuf>>,
}

#[derive(Clone, Deserialize, JsonSchema)]
pub struct AuditSettings {
    /// off, stdout or a file to append to
    #[schemars(with = "Placed<String>", extend("default" = "off"))]
    pub output: Placed<AuditOutput>,
    /// Refuse a call that the trail can't record first
    #[schemars(extend("default" = true))]
    pub required: bool,
    /// The claim that names who acted
    #[schemars(extend("default" = "sub"))]
    pub subject_claim: String,
    /// The fields of an RPC's input to record
    #[serde(deserialize_with = "recorded_fields")]
    #[schemars(extend("default" = ["projectId", "workflowId"]))]
    pub arguments: Vec<String>,
    /// The fields of an RPC's output to record
    #[serde(deserialize_with = "recorded_fields")]
    #[schemars(extend("default" = ["executionId"]))]
    pub results: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct LogSettings {
    /// off, error, warn, info, debug or trace
    #[serde(deserialize_with = "log_level")]
    #[schemars(with = "Placed<String>", extend("enum" = LOG_LEVELS, "default" = "info"))]
    pub level: Placed<LevelFilter>,
    /// text or json; unset, text on a terminal
    pub format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Auto,
    Http1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum UsersMode {
    Off,
    Optional,
    Required,
}

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum AuditOutput {
    Off,
    Stdout,
    File(PathBuf),
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Names and values for a request's form. A name may be repeated.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Fields")]
pub struct FormFields(pub Vec<(String, Secret)>);

impl Settings {
    pub(super) fn check(&self, layers: &Layers) -> Result<(), ConfigError> {
        let Self {
            listen, exchange, ..
        } = self;
        if listen.is_remote() && !self.allow_remote {
            let address = &listen.value;
            let risk = match self.users.mode {
                UsersMode::Required => {
                    format!("users' JWTs and handles would travel to {address} over plain HTTP")
                }
                _ => format!("anyone who reaches {address} would act as the workload"),
            };
            let fix = "Use localhost, or set allow_remote = true";
            return Err(listen.place.invalid(format!("{risk}. {fix}")));
        }
        let given_credentials = [&self.upstream.url, &exchange.issuer];
        for url in given_credentials.into_iter().chain(&exchange.token_url) {
            forms::protected(url.value.clone(), self.allow_insecure)
                .map_err(|problem| url.place.invalid(problem))?;
        }
        if let (Some(secret), None) = (&exchange.client_secret_file, &exchange.client_id) {
            let problem = "a secret needs its client. Set exchange.client_id too";
            return Err(secret.place.invalid(problem));
        }
        // RFC 8693 lets `audience` and `resource` be repeated, and no other field.
        for (name, own) in [
            ("scope", &exchange.scope),
            ("client_id", &exchange.client_id),
        ] {
            if let (Some(form), Some(_)) = (&exchange.form, own)
                && form.0.iter().any(|(field, _)| field == name)
            {
                return Err(form
                    .place
                    .invalid(format!("exchange.{name} is set too. Keep one")));
            }
        }
        if let Some(mode) = layers.find("users.mode")
            && self.users.mode != UsersMode::Off
            && self.users.issuers.is_empty()
        {
            return Err(mode.place.invalid(
                "users.issuers names no issuer, so a JWT from a stranger's Swirls organisation \
                 would be exchanged too. Name your provider, as in users.issuers = \
                 [\"https://clerk.example.com\"]. To take any issuer and verify none, write \
                 users.issuers = [\"*\"]",
            ));
        }
        self.ledger.check(self.allow_insecure)
    }
}

impl TryFrom<String> for AuditOutput {
    type Error = &'static str;

    fn try_from(value: String) -> Result<Self, Self::Error> {
        match value.to_lowercase().as_str() {
            "off" | "false" | "no" | "none" => Ok(Self::Off),
            "stdout" | "-" => Ok(Self::Stdout),
            "on" | "true" | "yes" | "stderr" => Err("write off, stdout or a file's path"),
            _ => Ok(Self::File(value.into())),
        }
    }
}

impl TryFrom<Fields> for FormFields {
    type Error = String;

    fn try_from(given: Fields) -> Parsed<Self> {
        let mut fields = Vec::new();
        for (name, values) in &given {
            match name.trim() {
                "" => return Err("a field needs a name".to_owned()),
                name @ ("grant_type" | "subject_token") => {
                    return Err(format!("the proxy sends {name} itself. Take it out"));
                }
                name @ "subject_token_type" => return Err(format!("set exchange.{name} instead")),
                name => fields.extend(values.iter().map(|text| (name.into(), Secret::new(text)))),
            }
        }
        Ok(Self(fields))
    }
}

fn address_or_off<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Listen>, D::Error> {
    parsed(input, |text: String| match forms::is_off(&text) {
        true => Ok(None),
        false => (text.try_into().map(Some)).map_err(|problem| format!("{problem}, or off")),
    })
}

fn url<'de, D: Deserializer<'de>, T: From<Placed<Url>>>(input: D) -> Result<T, D::Error> {
    placed(input, forms::url).map(T::from)
}

fn api_origin<'de, D: Deserializer<'de>>(input: D) -> Result<Placed<Url>, D::Error> {
    placed(input, |text| forms::origin(forms::url(text)?, "/api"))
}

fn header_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<HeaderName>, D::Error> {
    parsed(input, |text: String| forms::header_name(&text).map(Some))
}

fn log_level<'de, D: Deserializer<'de>>(input: D) -> Result<Placed<LevelFilter>, D::Error> {
    placed(input, |word| match word {
        "warning" => Ok(LevelFilter::WARN),
        _ => word.parse().map_err(|error| format!("{error}")),
    })
}

fn recorded_fields<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    parsed(input, |fields: Vec<String>| {
        if fields.len() > MAX_RECORDED_FIELDS {
            return Err(format!("it may name up to {MAX_RECORDED_FIELDS} fields"));
        }
        for field in &fields {
            text::check_field(field).map_err(|why| format!("{} {why}", text::quote(field)))?;
        }
        Ok(fields)
    })
}

fn hosts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    parsed(input, |hosts: Vec<String>| {
        hosts.iter().map(|host| host_name(host)).collect()
    })
}

/// A host as the guard compares it: with no port, brackets or final dot.
fn host_name(value: &str) -> Parsed<String> {
    if value == "*" || value.parse::<std::net::IpAddr>().is_ok() {
        return Ok(value.to_owned());
    }
    let authority = value
        .parse::<http::uri::Authority>()
        .ok()
        .filter(|_| !value.contains('*'));
    let authority = authority.ok_or("each must be a host's name or address, or `*` for any")?;
    Ok(host::of_authority(authority.as_str()).to_owned())
}
