//! Any endpoint that answers with a JWT.

use serde_json::{Map, Value};
use url::{Host, Url, form_urlencoded};

use super::endpoint::Endpoint;
use super::kind::Opened;
use super::setup::Setup;
use crate::base::secret::{self, Secret};
use crate::config::SourceSettings;

/// A header's name, a query or a body with one of these is taken to hold a secret.
const SECRET_WORDS: [&str; 6] = [
    "authorization",
    "cookie",
    "key",
    "password",
    "secret",
    "token",
];

pub fn open(setup: &Setup<'_>) -> Opened {
    let keys = setup.keys;
    let url = setup.url(|url| {
        // A cloud's metadata endpoint has no TLS, and no network lies before it.
        let is_near = matches!(url.host(), Some(Host::Ipv4(address)) if address.is_link_local());
        match carries_secret(&url, keys) && !is_near {
            true => setup.protected(url),
            false => Ok(url),
        }
    })?;
    let fix = "Check source.url, source.method and source.headers";
    Ok(Box::new(Endpoint {
        secrets: values_sent(&url, keys.body.as_deref().unwrap_or_default()),
        method: keys.method.clone(),
        headers: keys.headers.clone(),
        body: keys.body.as_ref().map(Secret::new),
        ..Endpoint::new("the JWT source", url, keys.json_field.as_deref(), fix).metadata()
    }))
}

fn carries_secret(url: &Url, keys: &SourceSettings) -> bool {
    let headers = keys.headers.iter();
    let headers =
        headers.flat_map(|(name, value)| [name.as_str(), value.to_str().unwrap_or_default()]);
    let mut parts = headers.chain(url.query()).chain(keys.body.as_deref());
    parts.any(|part| {
        let lower = part.to_lowercase();
        SECRET_WORDS.iter().any(|word| lower.contains(word)) || secret::looks_like_credential(part)
    })
}

fn values_sent(url: &Url, body: &str) -> Vec<Secret> {
    let json: Map<String, Value> = serde_json::from_str(body).unwrap_or_default();
    let query = url.query_pairs().filter(|(_, value)| value.len() >= 16);
    let pairs = query.chain(form_urlencoded::parse(body.as_bytes()));
    let texts = json.values().filter_map(Value::as_str).chain([body]);
    let pairs = pairs.map(|(_, value)| Secret::new(value));
    texts.map(Secret::new).chain(pairs).collect()
}
