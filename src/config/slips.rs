//! Refuses a value that would let more through than its writer meant.

use figment::value::Value;

use super::catalog::Key;
use super::forms::{self, Blank};
use super::place::{ConfigError, Placed};
use crate::base::text::{quote, unquote};

pub fn is_blank(value: &Value) -> bool {
    matches!(value, Value::Empty(..)) || value.as_str().is_some_and(|text| unquote(text).is_empty())
}

/// `below` is what another place has set the key to.
pub fn check_blank(
    key: &Key,
    given: &Placed<Value>,
    below: Option<&Placed<Value>>,
) -> Result<(), ConfigError> {
    let items = forms::items(given).ok().filter(|_| key.is_list);
    let has_no_items = items.as_ref().is_some_and(Vec::is_empty);
    // `[]` says what it means, but a lone comma or `[""]` is what unset variables leave.
    let has_gap = items.is_some_and(|items| items.iter().any(String::is_empty))
        || has_no_items && given.as_str().is_some_and(|text| !text.contains('['));
    let is_refused = match key.blank {
        Blank::Unset => false,
        Blank::RefusedOverAValue => is_blank(given) && below.is_some(),
        Blank::Refused => is_blank(given) || has_gap,
        Blank::RefusedLikeNoItems => is_blank(given) || has_gap || has_no_items,
    };
    if !is_refused {
        return Ok(());
    }
    let name = &key.name;
    let example = match name.rsplit('.').next().unwrap_or_default() {
        "allow" => {
            return Err(given.place.invalid(format!(
                "it is empty or has a blank rule, and a slip must not allow everything. Give it \
                 rules, as in {name} = [\"projects.listProjects\"]. To allow every call, allow \
                 `* *`, and to deny every call, deny `* *`"
            )));
        }
        "deny" | "limits" | "procedures" | "allowed_hosts" => "[]",
        "issuers" => r#"["https://clerk.example.com"]"#,
        "dir" => r#"["/etc/swirls-proxy/rules"]"#,
        "stop_file" => r#""/run/swirls-proxy/stop""#,
        "required_header" => r#""X-From-App""#,
        "audience" => r#""swirls:aud:example""#,
        "output" => r#""stdout""#,
        _ if name == "users.mode" => r#""required""#,
        _ if key.default.is_empty() => r#""VALUE""#,
        _ => &format!("{:?}", key.default),
    };
    Err(given.place.invalid(format!(
        "it is empty or has a blank item, which could let more through than was meant. Give it a \
         value, as in {name} = {example}, or remove it"
    )))
}

/// A list replaces the one below it, where people expect the two to add up. Returns a warning where
/// the new list says for itself what it lets through.
pub fn check_replacement(
    key: &Key,
    given: &Placed<Value>,
    below: &Placed<Value>,
) -> Result<Option<String>, ConfigError> {
    let (Ok(kept), Ok(mut dropped)) = (forms::items(given), forms::items(below)) else {
        return Ok(None);
    };
    let added: Vec<_> = kept.iter().filter(|item| !dropped.contains(item)).collect();
    dropped.retain(|item| !kept.contains(item));
    if dropped.is_empty() {
        return Ok(None);
    }
    let is_wider = match key.name.rsplit('.').next() {
        Some("dir") => true,
        Some("issuers") => added.iter().any(|issuer| *issuer == "*"),
        _ => false,
    };
    let dropped: Vec<_> = dropped.iter().map(|item| quote(item)).collect();
    let problem = below.place.invalid(format!(
        "{} replaces this list{}, and so drops {}. Give all its items in one place, with commas \
         between them",
        given.place.origin(),
        if is_wider {
            " with one that lets more through"
        } else {
            ""
        },
        dropped.join(", ")
    ));
    match is_wider {
        true => Err(problem),
        false => Ok(Some(problem.0)),
    }
}
