//! Refuses a value that would let more through than its writer meant.

use figment::value::Value;

use super::catalog::Key;
use super::place::{ConfigError, Placed};
use super::spelling::items;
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
    let listed = items(given).ok().filter(|_| key.is_list());
    let has_no_items = listed.as_ref().is_some_and(Vec::is_empty);
    // `[]` says what it means, but a lone comma or `[""]` is what unset variables leave.
    let has_gap = listed.is_some_and(|items| items.iter().any(String::is_empty))
        || has_no_items && given.as_str().is_some_and(|text| !text.contains('['));
    let is_slip = is_blank(given) || has_gap;
    // These are strictest when unset, so only a layer below could loosen them.
    let shows_below = is_blank(given) && below.is_some();
    let name = &key.name;
    let within_policy = (name.trim_start_matches("policy.")).trim_start_matches("narrow.");
    let example = match within_policy {
        "allow" if is_slip || has_no_items => {
            return Err(given.place.invalid(format!(
                "it is empty or has a blank rule, and a slip must not allow everything. Give it \
                 rules, as in {name} = [\"projects.listProjects\"]. To allow every call, allow \
                 `* *`, and to deny every call, deny `* *`"
            )));
        }
        "dir" if is_slip || has_no_items => r#"["/etc/swirls-proxy/rules"]"#,
        "deny" | "limits" | "procedures" if is_slip => "[]",
        "stop_file" if is_slip => r#""/run/swirls-proxy/stop""#,
        "users.mode" if is_slip => r#""required""#,
        "users.issuers" if is_slip => r#"["https://clerk.example.com"]"#,
        "guard.required_header" if is_slip => r#""X-From-App""#,
        "audit.output" if is_slip => r#""stdout""#,
        "source.audience" | "exchange.audience" if is_slip => r#""swirls:aud:example""#,
        "source.client_id" | "exchange.scope" | "exchange.resource" if is_slip => r#""VALUE""#,
        "guard.allowed_hosts" if shows_below => "[]",
        "mode" | "allow_remote" | "allow_insecure" | "users.verify" if shows_below => {
            &key.schema["default"].to_string()
        }
        // For any other, a blank counts as unset.
        _ => return Ok(()),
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
    let (Ok(kept), Ok(mut dropped)) = (items(given), items(below)) else {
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
