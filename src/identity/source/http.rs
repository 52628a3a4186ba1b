//! Any endpoint that answers with a JWT.

use http::{HeaderMap, Method};
use url::{Host, Url};

use super::{Endpoint, Kind, Opened};
use crate::base::secret::{self, Secret};
use crate::config::forms::{BODY, Form, HEADERS, TEXT};
use crate::config::{Declared, SourceSetup, settings};

pub const KIND: Kind = Kind {
    name: "http",
    keys: Some(Keys::declare),
    secret_variables: &[],
    open,
};

const METHOD: Form<Method> = Form::choice(&[
    ("GET", Method::GET),
    ("POST", Method::POST),
    ("PUT", Method::PUT),
]);

/// A header's name, a query or a body with one of these is taken to hold a secret.
const SECRET_WORDS: [&str; 6] = [
    "authorization",
    "cookie",
    "key",
    "password",
    "secret",
    "token",
];

settings! {
    struct Keys {
        /// the request's method
        method: Method = METHOD, or "GET";
        /// the request's headers, as a map
        headers: Option<HeaderMap> = HEADERS;
        /// the request's body
        body: Option<Secret> = BODY;
        /// the reply's field that holds the JWT
        json_field: Option<String> = TEXT;
    }
}

fn open(setup: &SourceSetup<'_>) -> Opened {
    let keys: Keys = setup.keys()?;
    let url =
        setup.required_url(
            |url| match carries_secret(&url, &keys) && !is_link_local(&url) {
                true => setup.protected(url),
                false => Ok(url),
            },
        )?;
    Ok(Box::new(Endpoint {
        method: keys.method,
        headers: keys.headers.unwrap_or_default(),
        body: keys.body,
        json_field: keys.json_field,
        ..Endpoint::metadata(url)
    }))
}

fn carries_secret(url: &Url, keys: &Keys) -> bool {
    let headers = keys.headers.iter().flatten();
    let headers =
        headers.flat_map(|(name, value)| [name.as_str(), value.to_str().unwrap_or_default()]);
    let mut parts = headers
        .chain(url.query())
        .chain(keys.body.as_ref().map(Secret::expose));
    parts.any(|part| {
        let lower = part.to_lowercase();
        SECRET_WORDS.iter().any(|word| lower.contains(word)) || secret::looks_like_credential(part)
    })
}

/// As a cloud's metadata endpoint is, which has no TLS and which no network lies before.
fn is_link_local(url: &Url) -> bool {
    matches!(url.host(), Some(Host::Ipv4(address)) if address.is_link_local())
}
