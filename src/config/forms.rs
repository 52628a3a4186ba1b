//! The forms that a value may have, however it was spelt. Each error says what is allowed.

use std::path::PathBuf;
use std::time::Duration;

use figment::value::{Dict, Value};
use http::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use crate::base::secret::Secret;
use crate::base::text::{quote, unquote};
use crate::base::{host, secret};

/// A year, as `1y` is read.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600 + 6 * 3600);

pub(super) const MAX_COUNT: usize = 10_000_000;

pub const TEXT: Form<String> = Form::text(text);
pub const PATH: Form<PathBuf> = Form::text(path);
pub const SWITCH: Form<bool> = Form::text(boolean).shaped(Shape::Switch);
pub const COUNT: Form<usize> = Form::text(count).shaped(Shape::Count);
pub const DURATION: Form<Duration> = Form::text(duration);
pub const TIMEOUT: Form<Duration> = Form::text(timeout);
pub const TIMEOUT_OR_NEVER: Form<Option<Duration>> =
    Form::text(timeout_or_never).shaped(Shape::TextOrOff);
pub const URL: Form<Url> = Form::text(url).shaped(Shape::Url);
pub const HEADER_NAME: Form<HeaderName> = Form::text(header_name);
pub const HEADERS: Form<HeaderMap> = Form::structured(headers);
pub const BODY: Form<Secret> = Form::structured(body).shaped(Shape::Secret);
pub const FORM_FIELDS: Form<FormFields> = Form::structured(form_fields);

pub type Parsed<T> = Result<T, String>;

/// Names and values for a request's form. A name may be repeated.
#[derive(Clone)]
pub struct FormFields(pub Vec<(String, Secret)>);

/// What a value looks like, for the schema and for showing it.
#[derive(Clone, Copy)]
pub enum Shape {
    Text,
    /// YAML may have made a boolean of it.
    TextOrOff,
    /// Its query may be a secret.
    Url,
    Switch,
    Count,
    /// Its values may be secrets.
    SecretMap,
    Secret,
}

/// What becomes of a blank value, which is what a template with nothing to say gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blank {
    /// The layer below shows through.
    Unset,
    /// The key is strictest when unset, so only a layer below could loosen it.
    RefusedOverAValue,
    /// More gets through when the key is unset. A list may still be `[]`.
    Refused,
    /// And so is a list of nothing.
    RefusedLikeNoItems,
}

pub struct Form<T: 'static> {
    parser: Parser<T>,
    pub(super) shape: Shape,
    pub(super) blank: Blank,
}

enum Parser<T: 'static> {
    Choice(&'static [(&'static str, T)], fn(&T) -> T),
    Text(fn(&str) -> Parsed<T>),
    Structured(fn(&Value) -> Parsed<T>),
}

impl<T> Form<T> {
    /// One value, given to `parse` without the quotes or spaces around it.
    pub const fn text(parse: fn(&str) -> Parsed<T>) -> Self {
        Self {
            parser: Parser::Text(parse),
            shape: Shape::Text,
            blank: Blank::Unset,
        }
    }

    const fn structured(parse: fn(&Value) -> Parsed<T>) -> Self {
        Self {
            parser: Parser::Structured(parse),
            shape: Shape::SecretMap,
            blank: Blank::Unset,
        }
    }

    /// One of these words, in any letter case.
    pub const fn choice(options: &'static [(&'static str, T)]) -> Self
    where
        T: Clone,
    {
        Self {
            parser: Parser::Choice(options, T::clone),
            shape: Shape::Text,
            blank: Blank::Unset,
        }
    }

    pub const fn shaped(mut self, shape: Shape) -> Self {
        self.shape = shape;
        self
    }

    pub(super) fn choices(&self) -> Vec<&'static str> {
        match self.parser {
            Parser::Choice(options, _) => options.iter().map(|(word, _)| *word).collect(),
            _ => Vec::new(),
        }
    }

    pub const fn blank(mut self, blank: Blank) -> Self {
        self.blank = blank;
        self
    }

    pub(super) fn parse(&self, value: &Value) -> Parsed<T> {
        match self.parser {
            Parser::Structured(parse) => parse(value),
            _ => self.parse_item(unquote(&scalar(value)?)),
        }
    }

    pub(super) fn parse_item(&self, item: &str) -> Parsed<T> {
        match self.parser {
            Parser::Choice(options, clone) => choice(options, item).map(clone),
            Parser::Text(parse) => parse(item),
            Parser::Structured(parse) => parse(&item.into()),
        }
    }
}

pub(super) fn scalar(value: &Value) -> Parsed<String> {
    match value {
        Value::String(_, text) => Ok(text.clone()),
        Value::Char(_, c) => Ok(c.to_string()),
        Value::Bool(_, flag) => Ok(flag.to_string()),
        Value::Num(..) => serde_json::to_string(value).map_err(|error| error.to_string()),
        _ => Err("it takes one value, not a list, a map or nothing".to_owned()),
    }
}

/// A comma or a line end, but not a comma in a condition's quoted value, as in `name="a,b"`.
fn separator() -> impl FnMut(char) -> bool {
    let (mut before, mut is_quoted, mut is_in_path) = (' ', false, false);
    move |c| {
        let previous = std::mem::replace(&mut before, c);
        if previous.is_whitespace() || previous == ',' {
            is_in_path = c == '/';
        }
        match (is_quoted, previous, c) {
            (true, '\\', '\\') => before = ' ',
            (true, '\\', '"') => {}
            (true, _, '"' | '\n') => is_quoted = false,
            (false, '=' | '|', '"') => is_quoted = !is_in_path,
            _ => {}
        }
        !is_quoted && matches!(c, ',' | '\n')
    }
}

/// A list, the JSON of one, or text with commas or line ends between the items.
pub(super) fn items(value: &Value) -> Parsed<Vec<String>> {
    let items = match value {
        Value::Array(_, items) => items.iter().map(scalar).collect::<Parsed<Vec<_>>>(),
        Value::Dict(..) => Err(String::new()),
        value => match scalar(value)?.trim() {
            json if unquote(json).starts_with('[') => {
                serde_json::from_str(unquote(json)).map_err(|_| String::new())
            }
            text => {
                let items = text
                    .split(separator())
                    .filter(|item| !item.trim().is_empty());
                Ok(items.map(str::to_owned).collect())
            }
        },
    };
    let items = items.map_err(|_| r#"it must be a list of text, such as ["one", "two"]"#)?;
    Ok(items.iter().map(|item| unquote(item).to_owned()).collect())
}

/// A map, or the JSON of one.
pub(super) fn map(value: &Value) -> Option<Dict> {
    match value.as_str() {
        Some(json) => serde_json::from_str(unquote(json)).ok(),
        None => value.as_dict().cloned(),
    }
}

/// A list repeats its field. Errors never repeat a value, since one may be a credential.
fn form_fields(value: &Value) -> Parsed<FormFields> {
    let map = map(value).ok_or(r#"it must be a map, such as {"requested_token_type": "urn:…"}"#)?;
    let mut fields = Vec::new();
    for (name, values) in &map {
        let name = name.trim();
        match name {
            "" => return Err("a field needs a name".to_owned()),
            "grant_type" | "subject_token" => {
                return Err(format!("the proxy sends {name} itself. Take it out"));
            }
            "subject_token_type" => return Err(format!("set exchange.{name} instead")),
            _ => {}
        }
        for value in values.as_array().unwrap_or(std::slice::from_ref(values)) {
            let value = scalar(value)
                .map_err(|_| format!("the field {} must be text, or a list of it", quote(name)))?;
            fields.push((name.to_owned(), Secret::new(value)));
        }
    }
    Ok(FormFields(fields))
}

/// Errors never repeat a value here, since a header may be a credential.
fn headers(value: &Value) -> Parsed<HeaderMap> {
    let map = map(value).ok_or(r#"it must be a map, such as {"Metadata": "true"}"#)?;
    let header = |(name, value): (&String, &Value)| {
        let name = header_name(name.trim())?;
        let mut value = HeaderValue::try_from(scalar(value)?.trim())
            .map_err(|_| format!("the value of {name} must be one line of plain text"))?;
        value.set_sensitive(true);
        Ok((name, value))
    };
    map.iter().map(header).collect()
}

/// Text as it is, or a map or list as its JSON.
fn body(value: &Value) -> Parsed<Secret> {
    let json = || serde_json::to_string(value).map_err(|error| error.to_string());
    scalar(value).or_else(|_| json()).map(Secret::new)
}

/// A no-break space comes from copying a web page, and would make two scopes one.
fn text(value: &str) -> Parsed<String> {
    Ok(value.replace('\u{a0}', " "))
}

fn header_name(value: &str) -> Parsed<HeaderName> {
    let problem = "a header's name is one word, such as X-From-App, with no colon or value";
    value.parse().map_err(|_| problem.to_owned())
}

pub fn path(value: &str) -> Parsed<PathBuf> {
    if secret::ends_in_credential(value) && !value.contains('/') {
        return Err("it looks like a credential. Put that in a file, and give the path".to_owned());
    }
    Ok(value.into())
}

fn boolean(value: &str) -> Parsed<bool> {
    match value.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{} is not true or false", quote(value))),
    }
}

pub fn count(value: &str) -> Parsed<usize> {
    let number = value.replace('_', "").trim_end_matches(".0").parse().ok();
    number
        .filter(|number| (1..=MAX_COUNT).contains(number))
        .ok_or_else(|| {
            format!(
                "{} is not a whole number from 1 to {MAX_COUNT}",
                quote(value)
            )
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

fn timeout(value: &str) -> Parsed<Duration> {
    match duration(value)? {
        Duration::ZERO => Err("it must be longer than zero, such as 10s".to_owned()),
        timeout => Ok(timeout),
    }
}

fn timeout_or_never(value: &str) -> Parsed<Option<Duration>> {
    match value.to_lowercase().as_str() {
        "never" | "none" | "off" | "false" => Ok(None),
        _ => timeout(value)
            .map(Some)
            .map_err(|problem| format!("{problem}, or `never`")),
    }
}

pub(super) fn choice<'o, T>(options: &'o [(&str, T)], value: &str) -> Parsed<&'o T> {
    let word = if is_off(value) { "off" } else { value };
    let chosen = options
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(word));
    chosen.map(|(_, option)| option).ok_or_else(|| {
        let names: Vec<&str> = options.iter().map(|(name, _)| *name).collect();
        format!("{} is not one of {}", quote(value), names.join(", "))
    })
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
