//! Refuses a value that would let more through than its writer meant.

use serde_json::Value;

use super::catalog::Key;
use super::place::{ConfigError, Placed};
use super::spelling::items;
use crate::base::text::{quote, unquote};

pub fn is_blank(value: &Value) -> bool {
    value.is_null() || value.as_str().is_some_and(|text| unquote(text).is_empty())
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
        "ledger.url" if is_slip => r#""rediss://valkey.example.com""#,
        "ledger.name" if is_slip => r#""my-team""#,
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
    let (Ok(kept), Ok(earlier)) = (items(given), items(below)) else {
        return Ok(None);
    };
    let dropped = earlier.iter().filter(|item| !kept.contains(item));
    let dropped = Vec::from_iter(dropped.map(|item| quote(item))).join(", ");
    let takes_any = |issuers: &[String]| issuers.iter().any(|issuer| issuer == "*");
    let is_wider = key.name == "policy.dir"
        || key.name == "users.issuers" && takes_any(&kept) && !takes_any(&earlier);
    let problem = |how| {
        below.place.invalid(format!(
            "{} replaces this list{how}, and so drops {dropped}. Give all its items in one place, \
             with commas between them",
            given.place.origin()
        ))
    };
    match is_wider {
        _ if dropped.is_empty() => Ok(None),
        true => Err(problem(" with one that lets more through")),
        false => Ok(Some(problem("").0)),
    }
}
