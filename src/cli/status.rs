//! `swirls-proxy status`: the admin port's `/status`, for a person.

use serde::Deserialize;
use serde_json::Value;

use super::admin_port;
use super::output::{Exit, Fatal, SUCCESS, print};
use crate::base::{clock, text};
use crate::config::Inputs;

#[derive(clap::Args)]
pub struct Args {
    /// Print the admin port's JSON as it is
    #[arg(long)]
    json: bool,
}

pub async fn run(inputs: Inputs, args: Args) -> Exit {
    let body = admin_port::ask(&inputs, "/status").await?;
    let status: Value = serde_json::from_str(&body).unwrap_or_default();
    if !status["users_mode"].is_string() {
        let message = "What answered is not swirls-proxy's admin port. Check admin.listen.";
        return Err(Fatal::runtime(message));
    }
    match args.json {
        true => print(body.trim_end()),
        false => show(&status),
    }
    SUCCESS
}

/// A row with no value is left out.
fn row(name: &str, value: Option<impl AsRef<str>>) {
    if let Some(value) = value {
        let value = value.as_ref().replace(char::is_control, "");
        print(format!("{name:<11} {value}"));
    }
}

fn show(status: &Value) {
    let (field, policy) = (|name: &str| status[name].as_str(), &status["policy"]);
    let state = match field("reason") {
        _ if policy["stopped"].is_string() => "stopped: every call is refused".to_owned(),
        Some(why) => format!("not ready ({why})"),
        None => "ready".to_owned(),
    };
    let who = match ["subject", "issuer"].map(|name| field(name).map(text::printable)) {
        _ if status["users_mode"] == "required" => "each call's user, and never a workload".into(),
        [Some(subject), Some(issuer)] => format!("{subject}, from {issuer}"),
        [Some(subject), None] => subject,
        _ if field("token_expires_at").is_some() => "a workload with no subject".into(),
        _ => "nobody, since it has no token".into(),
    };
    row("State", Some(state));
    row("Version", field("version"));
    row("Acts as", Some(who));
    row("Token", field("token_expires_at").map(until));
    row("JWT", field("subject_token_expires_at").map(until));
    row("Users", field("users_mode"));
    let grants = (status["grants"].as_u64()).filter(|_| status["users_mode"] != "off");
    row("Grants", grants.map(|live| format!("{live} live")));
    let store = &status["ledger"];
    let ledger = match [&store["name"], &store["address"], &store["error"]].map(Value::as_str) {
        [_, _, Some(why)] => format!("failing. {why}"),
        [Some(name), Some(address), _] => format!("working, as {name} at {address}"),
        _ => "in memory, for this proxy alone".to_owned(),
    };
    row("Ledger", Some(ledger));
    let keys = Vec::<String>::deserialize(&store["keys"]).ok();
    row("Its keys", keys.map(|keys| keys.join(", ")));
    row("Policy", policy["layers"][0].is_null().then_some("none"));
    for layer in policy["layers"].as_array().into_iter().flatten() {
        let [name, mode, digest] =
            ["layer", "mode", "digest"].map(|name| layer[name].as_str().unwrap_or_default());
        row("Policy", Some(format!("{name} ({mode}, digest {digest})")));
    }
    for problem in policy["broken"].as_array().into_iter().flatten() {
        row("Broken", problem.as_str());
    }
    row("Stopped", policy["stopped"].as_str());
    let trail = match (
        status["audit"]["failing"].as_str(),
        status["audit"]["lost"].as_u64(),
    ) {
        (Some(why), _) => format!("failing. {why}"),
        (None, Some(lost)) => format!("working, with {lost} lines lost"),
        (None, None) => "off".to_owned(),
    };
    row("Trail", Some(trail));
    for held in status["held_to_share"].as_array().into_iter().flatten() {
        let [subject, grant, label, resource] =
            ["subject", "grant_id", "label", "resource"].map(|name| held[name].as_str());
        let who = text::printable(subject.unwrap_or("unknown callers"));
        let grant = label
            .or(grant)
            .map(|grant| format!(" (grant {})", text::printable(grant)));
        let (grant, resource) = (grant.unwrap_or_default(), resource.unwrap_or_default());
        let count = &held["refusals"];
        row(
            "At share",
            Some(format!("{who}{grant}: {count} refused for {resource}")),
        );
    }
    row("Warning", field("warning"));
    let error = match ["code", "message"].map(|name| status["last_error"][name].as_str()) {
        [Some(code), Some(message)] => format!("{code}: {message}"),
        _ => "none in getting a token".to_owned(),
    };
    row("Last error", Some(error));
}

fn until(end: &str) -> String {
    match clock::until(humantime::parse_rfc3339(end).ok()) {
        left if left.is_zero() => format!("ended at {end}"),
        std::time::Duration::MAX => format!("until {end}"),
        left => format!("until {end}, for another {}", clock::readable(left)),
    }
}
