//! Whose fault a refusal is, and what to do about it.

use std::time::{Duration, SystemTime};

use url::Url;

use crate::audit::Id;
use crate::base::clock::{self, Moment};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::config::DEFAULT_ISSUER;
use crate::wire::net::Reply;

pub const SWIRLS_AUDIENCE_FIX: &str = "Put the Audience that the Swirls Portal shows under Auth \
    (swirls:aud:…) in `aud`: with a JWT template in Clerk, or a custom access token hook in Supabase";

/// Parts of the errors in which servers and gateways say that they are down or busy.
const OUTAGE_WORDS: &[&str] = &[
    "unavailable",
    "server_error",
    "internal",
    "too_many",
    "rate_limit",
    "quota",
];
/// A JWT that starts no later than this is worth waiting for, since a newer one starts later still.
const SHORT_WAIT: Duration = Duration::from_secs(60);

/// One exchange.
pub struct Asked<'a> {
    pub exchange_id: Id,
    pub endpoint: &'a Url,
    pub jwt: &'a Jwt,
    pub subject_claim: &'a str,
    pub is_user: bool,
    pub at: Moment,
}

pub fn is_swirls(url: &Url) -> bool {
    url.origin().ascii_serialization() == DEFAULT_ISSUER
}

pub fn has_swirls_audience(jwt: &Jwt) -> bool {
    (jwt.audiences()).any(|audience| audience.starts_with("swirls:aud:"))
}

/// `error` is OAuth's code for the refusal, and `summary` is all that the reply said.
pub fn judge(error: &str, summary: &str, reply: &Reply, asked: &Asked<'_>) -> Problem {
    let code = error.trim().to_ascii_lowercase().replace([' ', '-'], "_");
    let is_outage = matches!(&*code, "" | "forbidden" | "slow_down")
        || OUTAGE_WORDS.iter().any(|word| code.contains(word));
    let settings_fix = match &*code {
        _ if is_outage => {
            let cause = format!("The token endpoint is out of service: it answered {summary}");
            return Code::ExchangeUnavailable.because(cause, "Try again later");
        }
        client if client.starts_with("invalid_client") => {
            "Check exchange.client_id and exchange.client_secret_file. Swirls needs neither"
        }
        "unauthorized_client" => {
            "Allow token exchange for the client in exchange.client_id, at that server"
        }
        "unsupported_grant_type" => {
            "Check that exchange.issuer or exchange.token_url names a server with RFC 8693 turned on"
        }
        "invalid_scope" => "Check exchange.scope",
        "invalid_target" | "invalid_resource" => "Check exchange.audience and exchange.resource",
        "unsupported_token_type" => {
            "Check exchange.subject_token_type, and any requested_token_type in exchange.form"
        }
        _ => return judge_jwt(summary, reply, asked),
    };
    // A user can do nothing about these, and must not be told to sign in again.
    let code = match asked.is_user {
        true => Code::ExchangeUnavailable,
        false => Code::ExchangeRejected,
    };
    let cause = format!("The token endpoint refused the proxy's settings with {summary}");
    code.because(cause, settings_fix)
}

fn judge_jwt(summary: &str, reply: &Reply, asked: &Asked<'_>) -> Problem {
    let jwt = asked.jwt;
    let refused = |blames_jwt, why: &str, fix: &str| {
        let cause = format!("The token endpoint refused the JWT with {summary}{why}");
        Problem {
            blames_jwt,
            ..Code::ExchangeRejected.because(cause, fix)
        }
    };
    let skew_fix =
        "Set the clocks of the identity provider, the token endpoint and this machine by NTP";
    let now = servers_time(reply, asked.at);
    let ahead = jwt.starts_at().and_then(|at| at.duration_since(now).ok());
    if let Some(ahead) = ahead.filter(|ahead| ahead.as_secs() > 0) {
        let skew = clock::readable(ahead);
        let why = format!(". Its `nbf` or `iat` was {skew} in the future, so there is clock skew");
        return refused(ahead > SHORT_WAIT, &why, skew_fix);
    } else if jwt.expires_at().is_some_and(|expiry| expiry <= now) {
        let why = ". It had expired by that server's clock, though not by this machine's";
        return refused(true, why, skew_fix);
    }

    let [issuer, subject] = ["iss", asked.subject_claim].map(|name| jwt.describe_claim(name));
    let audience = jwt.describe_audience();
    let claims = format!("issuer {issuer}, subject {subject} and audience {audience}");
    let fix = match (is_swirls(asked.endpoint), jwt.is_symmetric()) {
        (_, true) => {
            "The likely cause is that it is signed with a shared secret, as in HS256. \
             Switch your identity provider to RS256 or ES256"
        }
        (true, _) if !has_swirls_audience(jwt) => SWIRLS_AUDIENCE_FIX,
        (true, _) => {
            "Check that the Swirls Portal, under Auth, has a provider with that issuer and audience"
        }
        (false, _) => {
            "Check that the server trusts them, and has the fields that it needs from \
             exchange.subject_token_type, exchange.audience and exchange.form"
        }
    };
    refused(true, "", &format!("The JWT has the {claims}. {fix}"))
}

/// When the exchange was sent, by the server's clock. `Date` is too coarse to show a small skew.
fn servers_time(reply: &Reply, sent: Moment) -> SystemTime {
    let slack = Duration::from_secs(2);
    let agrees = |date: &SystemTime| (sent.wall - slack..clock::wall() + slack).contains(date);
    reply.date.filter(|date| !agrees(date)).unwrap_or(sent.wall)
}
