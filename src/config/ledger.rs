//! Where grants and counts are kept, if not in memory.

use std::path::PathBuf;

use redis::{IntoConnectionInfo, RedisConnectionInfo};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::forms::{self, Parsed};
use super::place::{ConfigError, Placed};

#[derive(Clone, Deserialize, JsonSchema)]
pub struct LedgerSettings {
    /// A Valkey or Redis that proxies share, as redis:// or rediss://; unset, memory
    #[schemars(with = "Option<Placed<String>>")]
    pub url: Option<Placed<StoreUrl>>,
    /// The store's password
    pub password_file: Option<Placed<PathBuf>>,
    /// The secrets that seal what is stored, one to a line; the first seals, and any opens
    pub key_file: Option<Placed<PathBuf>>,
    /// Keeps deployments in one store apart
    #[schemars(extend("default" = "swirls-proxy"))]
    pub name: String,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct StoreUrl {
    /// Its host and port.
    pub address: String,
    /// The same as the dialler takes them, with https for TLS.
    pub origin: Url,
    /// Its user name and database.
    pub account: RedisConnectionInfo,
}

impl TryFrom<String> for StoreUrl {
    type Error = String;

    /// Errors never repeat the value, since a URL can hold a credential.
    fn try_from(text: String) -> Parsed<Self> {
        let form = "it is not a store's URL. Write it like rediss://user@valkey.example.com:6379/0";
        let mut url = Url::parse(&text).or(Err(form))?;
        let scheme = match url.scheme() {
            _ if url.password().is_some() => {
                return Err(
                    "a URL ends up in logs, so put the password in ledger.password_file".into(),
                );
            }
            _ if url.query().or(url.fragment()).is_some() => return Err(form.into()),
            "redis" => "http",
            "rediss" => "https",
            _ => return Err(form.into()),
        };
        let address = format!(
            "{}:{}",
            url.host_str().ok_or(form)?,
            url.port().unwrap_or(6379)
        );
        // The crate is only given a socket, and so knows nothing of TLS.
        _ = url.set_scheme("redis");
        let account = url.into_connection_info().or(Err(form))?;
        Ok(Self {
            origin: forms::url(&format!("{scheme}://{address}")).or(Err(form))?,
            account: account.redis_settings().clone().set_skip_set_lib_name(),
            address,
        })
    }
}

impl LedgerSettings {
    pub(super) fn check(&self, allow_insecure: bool) -> Result<(), ConfigError> {
        match (&self.url, &self.key_file) {
            (Some(url), None) => Err(url.place.invalid(
                "what is stored must be sealed. Set ledger.key_file to a file with a secret, as \
                 from `openssl rand -base64 32`",
            )),
            (Some(url), _) if forms::protected(url.origin.clone(), allow_insecure).is_err() => {
                Err(url.place.invalid(format!(
                    "the password and the counts would go to {} in the clear. Use rediss://, or \
                     set allow_insecure = true",
                    url.address
                )))
            }
            (Some(url), _) if url.account.username().is_some() && self.password_file.is_none() => {
                Err((url.place).invalid("a user needs a password. Set ledger.password_file too"))
            }
            (Some(_), _) => Ok(()),
            (None, key_file) => match key_file.as_ref().or(self.password_file.as_ref()) {
                Some(file) => Err(file.place.invalid(
                    "ledger.url is not set, so each proxy would count for itself. Set it, or \
                     remove this",
                )),
                None => Ok(()),
            },
        }
    }
}
