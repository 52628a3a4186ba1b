//! Durations, URLs and the like from their text. Each error says what is allowed.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::{Deserialize, Deserializer, Error};
use url::Url;

use super::place::Placed;
use crate::base::host;
use crate::base::text::quote;

/// A year, as `1y` is read.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600 + 6 * 3600);

pub type Parsed<T> = Result<T, String>;
pub type Fields = BTreeMap<String, Vec<String>>;

/// For `deserialize_with`: a plain value, as `parse` makes it.
pub fn parsed<'de, D: Deserializer<'de>, Plain: Deserialize<'de>, T>(
    input: D,
    parse: impl FnOnce(Plain) -> Parsed<T>,
) -> Result<T, D::Error> {
    parse(Plain::deserialize(input)?).map_err(Error::custom)
}

/// As [`parsed`], for text that keeps its place.
pub(super) fn placed<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: impl FnOnce(&str) -> Parsed<T>,
) -> Result<Placed<T>, D::Error> {
    parsed(input, |Placed::<String> { value, place }| {
        Ok(place.holding(parse(&value)?))
    })
}

pub fn duration(value: &str) -> Parsed<Duration> {
    let duration = match value.replace('_', "").parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // In lower case, `5M` is minutes, as its writer meant, and not months.
        Err(_) => humantime::parse_duration(&value.to_lowercase()).ok(),
    };
    duration
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| {
            let allowed = "Write 30s, 5m, 1h or a number of seconds, up to a year";
            format!("{} is not a duration. {allowed}", quote(value))
        })
}

pub(super) fn delay<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, |text: String| duration(&text))
}

pub fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, |text: String| above_zero(&text))
}

pub(super) fn timeout_or_never<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Duration>, D::Error> {
    parsed(input, |text: String| match &*text.to_lowercase() {
        "never" | "none" | "off" | "false" => Ok(None),
        _ => (above_zero(&text).map(Some)).map_err(|problem| format!("{problem}, or `never`")),
    })
}

fn above_zero(value: &str) -> Parsed<Duration> {
    match duration(value)? {
        Duration::ZERO => Err("it must be longer than zero, such as 10s".to_owned()),
        timeout => Ok(timeout),
    }
}

/// Errors never repeat a value here, since a header may be a credential.
pub fn headers<'de, D: Deserializer<'de>>(input: D) -> Result<HeaderMap, D::Error> {
    parsed(input, |fields: Fields| {
        let header = |(name, values): (&String, &Vec<String>)| {
            let name = header_name(name.trim())?;
            let mut value = HeaderValue::try_from(values.join(", ").trim())
                .map_err(|_| format!("the value of {name} must be one line of plain text"))?;
            value.set_sensitive(true);
            Ok((name, value))
        };
        fields.iter().map(header).collect()
    })
}

pub(super) fn header_name(value: &str) -> Parsed<HeaderName> {
    let problem = "a header's name is one word, such as X-From-App, with no colon or value";
    value.parse().map_err(|_| problem.to_owned())
}

/// YAML 1.1, which Helm reads, turns an unquoted `off` into `false`.
pub(super) fn is_off(value: &str) -> bool {
    value.eq_ignore_ascii_case("off") || value.eq_ignore_ascii_case("false")
}

/// Errors never repeat the value, since a URL can hold a credential.
pub fn url(value: &str) -> Parsed<Url> {
    let url = Url::parse(value)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("it is not a URL. Write it like https://example.com")?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a URL may not hold a user name or password. Take them out".to_owned());
    }
    Ok(url)
}

/// A URL that a credential will be sent to.
pub fn protected(url: Url, allow_insecure: bool) -> Parsed<Url> {
    let is_loopback = host::is_loopback(host::of_url(&url));
    if url.scheme() == "https" || is_loopback || allow_insecure {
        return Ok(url);
    }
    let origin = url.origin().ascii_serialization();
    Err(format!(
        "a credential would go to {origin} over plain HTTP. Use https, or set allow_insecure = true"
    ))
}

/// Scheme, host and port alone. `ignored` is a path that people are likely to paste with them.
pub fn origin(mut url: Url, ignored: &str) -> Parsed<Url> {
    let path = url.path().trim_end_matches('/');
    if !(path.is_empty() || path.eq_ignore_ascii_case(ignored)) || url.query().is_some() {
        let origin = url.origin().ascii_serialization();
        return Err(format!(
            "it must be an origin, with no path or query. Write {origin}"
        ));
    }
    url.set_path("");
    Ok(url)
}
