//! Reads the token endpoint's answer.

use std::time::Duration;

use super::access_token::AccessToken;
use super::refusal::{self, Asked};
use crate::base::jwt::MAX_JWT_BYTES;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{Bearer, Secret};
use crate::wire::net::Reply;

const DEFAULT_LIFE: Duration = Duration::from_secs(300);
const MAX_LIFE: Duration = Duration::from_secs(24 * 3600);
/// Anything shorter would keep the renewal in a tight loop.
const MIN_LIFE: Duration = Duration::from_secs(1);

/// `secrets` are what the request held.
pub fn read(reply: &Reply, asked: &Asked<'_>, secrets: &[Secret]) -> Result<AccessToken, Problem> {
    let token = reply.text("access_token").unwrap_or_default();
    let token = Secret::new(token.trim_matches(' '));
    let summary = || reply.summary(&Vec::from_iter(secrets.iter().chain([&token])));
    let unavailable = |cause: String, fix| Code::ExchangeUnavailable.because(cause, fix);
    let problem = match (reply.status.as_u16(), reply.text("error")) {
        (400 | 401 | 403, Some(error)) => refusal::judge(&error, &summary(), reply, asked),
        (200..300, error) if error.as_deref().is_none_or(str::is_empty) => {
            return accept(reply, &token, asked).map_err(|why| {
                let cause = format!("The token endpoint gave no usable token: {why}");
                let fix =
                    "Check that exchange.issuer or exchange.token_url names an RFC 8693 server";
                unavailable(cause, fix)
            });
        }
        (status @ 300..400, _) => unavailable(
            format!("The token endpoint answered {status}, and a JWT follows no redirect"),
            "Set exchange.token_url to the endpoint's final address",
        ),
        _ => unavailable(
            format!("The token endpoint answered {}", summary()),
            "Try again later; if it lasts, check exchange.issuer and exchange.token_url",
        ),
    };
    Err(problem.with_retry_after(reply.retry_after))
}

fn accept(reply: &Reply, token: &Secret, asked: &Asked<'_>) -> Result<AccessToken, String> {
    let (bearer, life) = grant(reply, token)?;
    let token = AccessToken {
        bearer,
        born: asked.at,
        life,
        exchange_id: asked.exchange_id,
        subject: asked.jwt.bounded_claim(asked.subject_claim),
        probes: Default::default(),
    };
    let token = Some(token).filter(AccessToken::is_usable);
    token.ok_or_else(|| "it had all but expired when it arrived".into())
}

fn grant(reply: &Reply, token: &Secret) -> Result<(Bearer, Duration), String> {
    if !reply.has_fields() {
        return Err(format!("its reply is {}", reply.describe_body()));
    } else if (reply.text("token_type")).is_some_and(|kind| kind.eq_ignore_ascii_case("N_A")) {
        return Err("its `token_type` is N_A, which is not a bearer token".into());
    }
    let bearer = Bearer::new(token).filter(|_| token.expose().len() <= MAX_JWT_BYTES);
    let bearer = bearer.ok_or("`access_token` is missing, empty or unfit for a header")?;
    match life(reply.number("expires_in")) {
        life if life < MIN_LIFE => Err("it lives for less than a second".into()),
        life => Ok((bearer, life)),
    }
}

fn life(seconds: Option<f64>) -> Duration {
    let seconds = seconds.filter(|seconds| *seconds > 0.0);
    let capped = |seconds: f64| Duration::from_secs_f64(seconds.min(MAX_LIFE.as_secs_f64()));
    seconds.map_or(DEFAULT_LIFE, capped)
}

#[cfg(test)]
mod tests {
    use proptest::num::f64::ANY;
    use serde_json::json;

    use super::*;

    #[test]
    fn every_spelling_of_a_life_is_read() {
        let cases = [
            (json!("900"), 900),
            (json!(900.0), 900),
            (json!(null), 300),
            (json!(0), 300),
            (json!(-5), 300),
            (json!("NaN"), 300),
            (json!(1e18), 86_400),
            (json!("inf"), 86_400),
        ];
        for (expires_in, seconds) in cases {
            assert_eq!(
                life(Reply::granting(json!({ "expires_in": expires_in })).number("expires_in")),
                Duration::from_secs(seconds),
                "{expires_in}"
            );
        }
    }

    #[test]
    fn any_granted_token_fits_a_header_and_lives_from_a_second_to_a_day() {
        crate::base::testing::check(("[!-~]{1,4}\\p{Any}?", ANY), |(token, seconds)| {
            let json = json!({"expires_in": seconds.to_string()});
            match grant(&Reply::granting(json), &Secret::new(&token)) {
                Ok((bearer, life)) => {
                    assert_eq!(bearer.header().to_str().unwrap(), format!("Bearer {token}"));
                    assert!((MIN_LIFE..=MAX_LIFE).contains(&life));
                }
                Err(_) => assert!(seconds < 1.0 || !token.chars().all(|c| c.is_ascii_graphic())),
            }
        });
    }
}
