//! Every key of the proxy's own, and the checks that span several.

use std::path::PathBuf;
use std::time::Duration;

use http::HeaderName;
use tracing::level_filters::LevelFilter;
use url::Url;

use super::declare::{Table, settings};
use super::forms::{
    self, Blank, COUNT, DURATION, FORM_FIELDS, Form, FormFields, HEADER_NAME, PATH, Parsed, SWITCH,
    Shape, TEXT, TIMEOUT, TIMEOUT_OR_NEVER, URL,
};
use super::layers::Layers;
use super::listen::Listen;
use super::place::{ConfigError, Placed};
use super::policy::PolicySettings;
use crate::base::{host, text};

pub const DEFAULT_ISSUER: &str = "https://auth.swirls.ai";
const MAX_RECORDED_FIELDS: usize = 16;

const ADDRESS: Form<Listen> = Form::text(Listen::parse);
const ADDRESS_OR_OFF: Form<Option<Listen>> = Form::text(|value| match forms::is_off(value) {
    true => Ok(None),
    false => (Listen::parse(value).map(Some)).map_err(|problem| format!("{problem}, or off")),
})
.shaped(Shape::TextOrOff);
const API_ORIGIN: Form<Url> =
    Form::text(|value| forms::origin(forms::url(value)?, "/api")).shaped(Shape::Url);
/// Each kind of source checks it in its own way.
const SOURCE_URL: Form<String> = TEXT.shaped(Shape::Url);
const HOST: Form<String> = Form::text(host_name).blank(Blank::RefusedOverAValue);
const RESTRICTING_TEXT: Form<String> = TEXT.blank(Blank::Refused);
const GUARDING_SWITCH: Form<bool> = SWITCH.blank(Blank::RefusedOverAValue);
const USERS_MODE: Form<UsersMode> = Form::choice(&[
    ("off", UsersMode::Off),
    ("optional", UsersMode::Optional),
    ("required", UsersMode::Required),
]);
const PROTOCOL: Form<Protocol> =
    Form::choice(&[("auto", Protocol::Auto), ("http1", Protocol::Http1)]);
const AUDIT_OUTPUT: Form<AuditOutput> = Form::text(audit_output).shaped(Shape::TextOrOff);
const RECORDED_FIELD: Form<String> = Form::text(|field| match text::check_field(field) {
    Ok(()) => Ok(field.to_owned()),
    Err(why) => Err(format!("{} {why}", text::quote(field))),
});
const LOG_LEVEL: Form<LevelFilter> = Form::choice(&[
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("warning", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
]);
const LOG_FORMAT: Form<LogFormat> =
    Form::choice(&[("text", LogFormat::Text), ("json", LogFormat::Json)]);

settings! {
    pub struct Settings {
        /// Where the app calls: HOST:PORT or unix:PATH
        listen: Placed<Listen> = ADDRESS, or "localhost:8693";
        /// Let `listen` be an address beyond loopback
        allow_remote: bool = GUARDING_SWITCH, or "false";
        /// Let credentials go over plain HTTP beyond loopback
        allow_insecure: bool = GUARDING_SWITCH, or "false";
        /// Connections from the app that may be open at once
        max_connections: usize = COUNT, or "4096";
        /// How long new calls are taken after SIGTERM
        drain_delay: Duration = DURATION, or "0s";
        /// How long open calls may then run
        drain_timeout: Duration = DURATION, or "25s";
        admin: AdminSettings = Table;
        upstream: UpstreamSettings = Table;
        exchange: ExchangeSettings = Table;
        source: SourceSettings = Table;
        users: UsersSettings = Table;
        grants: GrantsSettings = Table;
        policy: PolicySettings = Table;
        guard: GuardSettings = Table;
        tls: TlsSettings = Table;
        audit: AuditSettings = Table;
        log: LogSettings = Table;
    }

    pub struct AdminSettings {
        /// Where probes and metrics are served, or off
        listen: Option<Listen> = ADDRESS_OR_OFF, or "localhost:9693";
    }

    #[derive(Clone)]
    pub struct UpstreamSettings {
        /// The API's origin
        url: Placed<Url> = API_ORIGIN, or "https://swirls.ai";
        /// For DNS, TCP and TLS together
        connect_timeout: Duration = TIMEOUT, or "10s";
        /// Until the reply's headers
        response_timeout: Option<Duration> = TIMEOUT_OR_NEVER, or "never";
        /// auto or http1
        protocol: Protocol = PROTOCOL, or "auto";
        /// How long an HTTP/2 connection is kept ready after the last call; 0s is off
        keep_warm: Duration = DURATION, or "10m";
        /// How long an unused HTTP/1.1 connection is kept
        idle_timeout: Duration = DURATION, or "4s";
        /// Send a call again, once, after a 401
        replay: bool = SWITCH, or "true";
    }

    #[derive(Clone)]
    pub struct ExchangeSettings {
        /// Where discovery starts
        issuer: Placed<Url> = URL, or DEFAULT_ISSUER;
        /// The token endpoint; skips discovery
        token_url: Option<Placed<Url>> = URL;
        /// The JWT's declared type
        subject_token_type: String = TEXT, or "urn:ietf:params:oauth:token-type:jwt";
        /// For other RFC 8693 servers
        audience: Option<String> = RESTRICTING_TEXT;
        /// For other RFC 8693 servers
        scope: Option<String> = RESTRICTING_TEXT;
        /// For other RFC 8693 servers
        resource: Option<String> = RESTRICTING_TEXT;
        /// For other RFC 8693 servers
        client_id: Option<String> = TEXT;
        /// For other RFC 8693 servers
        client_secret_file: Option<Placed<PathBuf>> = PATH;
        /// Extra fields for other RFC 8693 servers, as a map
        form: Option<Placed<FormFields>> = FORM_FIELDS;
        /// One attempt, and the longest wait for a token
        timeout: Duration = TIMEOUT, or "10s";
        /// Stop renewing after this long with no call
        idle_after: Option<Duration> = TIMEOUT_OR_NEVER, or "never";
    }

    /// The keys that every kind of source has. Each declares the rest for itself.
    pub struct SourceSettings {
        /// Where the workload's JWT comes from
        kind: Option<Placed<String>> = TEXT;
        /// The endpoint; or for a provider, the origin to use in place of its own
        url: Option<Placed<String>> = SOURCE_URL;
        /// Asked of the provider, and checked in the JWT
        audience: Option<String> = RESTRICTING_TEXT;
    }

    #[derive(Clone)]
    pub struct UsersSettings {
        /// Calls with a user's JWT: off, optional or required
        mode: UsersMode = USERS_MODE.blank(Blank::Refused), or "off";
        /// The only issuers that a user's JWT may have, or `*` for any; needed with users on
        issuers: Vec<String> = RESTRICTING_TEXT;
        /// Users whose tokens are kept
        max_cached: usize = COUNT, or "10000";
        /// Users' exchanges under way at once
        max_concurrent_exchanges: usize = COUNT, or "32";
        /// Check JWTs against their issuers' keys, so that a known user needs no exchange
        verify: bool = GUARDING_SWITCH, or "true";
    }

    #[derive(Clone)]
    pub struct GrantsSettings {
        /// How long a grant lives, unless its request says otherwise
        default_life: Duration = TIMEOUT, or "2m";
        /// Live grants of one user
        max_per_user: usize = COUNT, or "1000";
        /// Live grants of all users together
        max: usize = COUNT, or "10000";
    }

    #[derive(Clone)]
    pub struct GuardSettings {
        /// Names that Host may have besides loopback's
        allowed_hosts: Vec<String> = HOST;
        /// A header that every call must have
        required_header: Option<HeaderName> = HEADER_NAME.blank(Blank::Refused);
    }

    pub struct TlsSettings {
        /// PEM roots, added to the system's
        ca_file: Option<Placed<PathBuf>> = PATH;
    }

    #[derive(Clone)]
    pub struct AuditSettings {
        /// off, stdout or a file to append to
        output: Placed<AuditOutput> = AUDIT_OUTPUT.blank(Blank::Refused), or "off";
        /// The claim that names who acted
        subject_claim: String = TEXT, or "sub";
        /// The fields of an RPC's input to record
        arguments: Vec<String> = RECORDED_FIELD, or "projectId, workflowId";
        /// The fields of an RPC's output to record
        results: Vec<String> = RECORDED_FIELD, or "executionId";
    }

    pub struct LogSettings {
        /// off, error, warn, info, debug or trace
        level: Placed<LevelFilter> = LOG_LEVEL, or "info";
        /// text or json; unset, text on a terminal
        format: Option<LogFormat> = LOG_FORMAT;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Auto,
    Http1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum UsersMode {
    Off,
    Optional,
    Required,
}

#[derive(Clone, PartialEq, Eq)]
pub enum AuditOutput {
    Off,
    Stdout,
    File(PathBuf),
}

#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    Json,
}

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
        if self.audit.arguments.len().max(self.audit.results.len()) > MAX_RECORDED_FIELDS {
            return Err(ConfigError(format!(
                "audit.arguments and audit.results may each name up to {MAX_RECORDED_FIELDS} fields."
            )));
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
        Ok(())
    }
}

fn audit_output(value: &str) -> Parsed<AuditOutput> {
    match value.to_lowercase().as_str() {
        "off" | "false" | "no" | "none" => Ok(AuditOutput::Off),
        "stdout" | "-" => Ok(AuditOutput::Stdout),
        "on" | "true" | "yes" | "stderr" => Err("write off, stdout or a file's path".to_owned()),
        _ => forms::path(value).map(AuditOutput::File),
    }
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
