//! The settings of the workload's JWT source, and which kind reads which.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_with::{As, DisplayFromStr};

use super::forms::{self, Fields};
use super::layers::Layers;
use super::place::{ConfigError, Place, Placed};

pub const NO_SOURCE: &str = "The workload has no JWT source. Set source.path (--source-path), \
    source.url or source.kind; or set users.mode = required, if every call brings a user's JWT.";

/// The keys that seem to choose whom the workload acts as.
const IDENTITY_KEYS: [&str; 4] = ["path", "client_id", "email", "secret_file"];

#[derive(Deserialize, JsonSchema)]
pub struct SourceSettings {
    /// Where the workload's JWT comes from: file, http, gcp, azure, github, clerk, supabase
    pub kind: Option<Placed<SourceKind>>,
    /// The endpoint; or for a provider, the origin to use in place of its own
    #[schemars(extend("format" = "uri"))]
    pub url: Option<Placed<String>>,
    /// Asked of the provider, and checked in the JWT
    pub audience: Option<String>,
    /// file: the file that holds the JWT
    pub path: Option<PathBuf>,
    /// http: the request's method
    #[serde(with = "As::<DisplayFromStr>")]
    #[schemars(with = "String", extend("enum" = ["GET", "POST", "PUT"], "default" = "GET"))]
    pub method: Method,
    /// http: the request's headers, as a map
    #[serde(default, deserialize_with = "forms::headers")]
    #[schemars(with = "Fields")]
    pub headers: HeaderMap,
    /// http: the request's body
    #[schemars(with = "serde_json::Value", extend("writeOnly" = true))]
    pub body: Option<String>,
    /// http: the reply's field that holds the JWT
    pub json_field: Option<String>,
    /// azure: a user-assigned identity
    pub client_id: Option<String>,
    /// clerk: the machine secret. supabase: the password
    pub secret_file: Option<PathBuf>,
    /// clerk: the life asked for each JWT
    #[serde(deserialize_with = "forms::timeout")]
    #[schemars(with = "String", extend("default" = "1h"))]
    pub token_lifetime: Duration,
    /// supabase: the account to sign in as
    pub email: Option<String>,
    /// supabase: the publishable key
    pub api_key_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, derive_more::Display, Deserialize, JsonSchema)]
#[display(rename_all = "lowercase")]
#[serde(rename_all = "lowercase")]
pub enum SourceKind {
    File,
    Http,
    Gcp,
    Azure,
    Github,
    Clerk,
    Supabase,
}

impl SourceKind {
    pub(super) fn reads(self, key: &str) -> bool {
        let own: &[_] = match self {
            Self::File => &["path"],
            Self::Http => &["url", "method", "headers", "body", "json_field"],
            Self::Gcp | Self::Github => &["url"],
            Self::Azure => &["url", "client_id"],
            Self::Clerk => &["url", "secret_file", "token_lifetime"],
            Self::Supabase => &["url", "email", "secret_file", "api_key_file"],
        };
        matches!(key, "kind" | "audience") || own.contains(&key)
    }
}

impl SourceSettings {
    /// The kind that is named, or else implied.
    pub fn chosen(&self) -> Result<SourceKind, ConfigError> {
        let both = "source.path is set too. Remove one, or choose with source.kind";
        match (&self.kind, &self.path, &self.url) {
            (Some(kind), ..) => Ok(kind.value),
            (None, Some(_), None) => Ok(SourceKind::File),
            (None, None, Some(_)) => Ok(SourceKind::Http),
            (None, Some(_), Some(url)) => Err(url.place.invalid(both)),
            (None, None, None) => Err(ConfigError(NO_SOURCE.to_owned())),
        }
    }

    /// Returns a warning for each key that is set in vain.
    pub(super) fn check(&self, layers: &Layers) -> Result<Vec<String>, ConfigError> {
        use SourceKind::{Azure, Gcp, Github};
        let (kind, mut warnings) = (self.chosen()?, Vec::new());
        let is_in_file = |place: &Place| place.position.is_some();
        let kind_is_in_file = self.kind.iter().any(|kind| is_in_file(&kind.place));
        for key in &layers.catalog.keys {
            if let Some(name) = key.name.strip_prefix("source.")
                && let Some(Placed { place, .. }) = layers.find(&key.name)
                && !(kind.reads(name) || place.is_default())
            {
                let problem = format!("the {kind} source does not use it");
                let is_overridden = is_in_file(place) && !kind_is_in_file;
                let is_platform = matches!(kind, Gcp | Azure | Github);
                if is_platform && IDENTITY_KEYS.contains(&name) && !is_overridden {
                    return Err(place.invalid(format!(
                        "{problem}, and would act as the platform's own identity. Remove it, or \
                         change source.kind"
                    )));
                }
                warnings.push(place.invalid(problem).0);
            }
        }
        Ok(warnings)
    }
}
