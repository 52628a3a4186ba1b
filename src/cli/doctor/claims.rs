//! What a JWT says about itself that would make an exchange fail.

use std::time::Duration;

use super::report::Finding;
use crate::base::clock;
use crate::base::jwt::Jwt;
use crate::base::problem::Code;
use crate::base::text::printable;
use crate::config::Settings;
use crate::identity;
use crate::identity::exchange::{SWIRLS_AUDIENCE_FIX, has_swirls_audience, is_swirls};

/// Less than any token endpoint is likely to mind.
const TOLERATED_SKEW: Duration = Duration::from_secs(5);
const ALGORITHM_FIX: &str = "Switch the provider to RS256 or ES256. In Supabase, move from the \
    legacy JWT secret to signing keys; in a Clerk JWT template, turn the custom signing key off";

pub fn examine(jwt: &Jwt, is_user: bool, settings: &Settings) -> Finding {
    let audience = settings.source.audience.as_deref().filter(|_| !is_user);
    if let Err(flaw) = jwt.check(audience) {
        return flaw.problem(Code::SourceUnavailable, "The JWT").into();
    }
    if is_user && let Err(problem) = identity::check_issuer(jwt, &settings.users.issuers) {
        return problem.into();
    }
    let ahead = (jwt.starts_at()).map_or(Duration::ZERO, |at| clock::until(Some(at)));
    if ahead > TOLERATED_SKEW {
        let ahead = clock::readable(ahead);
        return Finding::failed(
            format!("The JWT dates from {ahead} in the future, so there is clock skew"),
            "Set this machine's clock, or the identity provider's, by NTP",
        );
    }

    let (algorithm, aud) = (printable(&jwt.algorithm()), jwt.describe_audience());
    let (mut causes, mut fixes) = (Vec::new(), Vec::new());
    if !matches!(&*algorithm, "RS256" | "ES256") {
        causes.push(format!(
            "The JWT is signed with {algorithm}, and Swirls takes only RS256 and ES256"
        ));
        fixes.push(ALGORITHM_FIX);
    }
    let exchange = &settings.exchange;
    let goes_to_swirls = is_swirls(exchange.token_url.as_ref().unwrap_or(&exchange.issuer));
    // Whoever set source.audience may know better, and the exchange will tell.
    let may_be_meant = audience.is_some() && causes.is_empty();
    if !has_swirls_audience(jwt) && (goes_to_swirls || audience.is_none()) {
        causes.push(format!(
            "The JWT has no Swirls audience: its `aud` is {aud}"
        ));
        fixes.push(SWIRLS_AUDIENCE_FIX);
    }
    let (cause, fix) = (causes.join(". "), fixes.join(". "));
    match goes_to_swirls {
        _ if causes.is_empty() => Finding::Ok(format!(
            "{algorithm}, subject {}, issuer {}, audience {aud}, expires {}",
            jwt.describe_claim(&settings.audit.subject_claim),
            jwt.describe_claim("iss"),
            jwt.expires_at().map_or("never".to_owned(), clock::rfc3339),
        )),
        true if may_be_meant => Finding::Warning(cause, fix),
        true => Finding::Failed(cause, fix),
        false => Finding::Warning(
            format!("Swirls would not take it. {cause}"),
            format!("Nothing, unless it is meant for Swirls or a stand-in for it. {fix}"),
        ),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::config::DEFAULT_ISSUER;

    #[test]
    fn a_missing_audience_fails_only_where_swirls_is_the_token_endpoint() {
        let jwt = Jwt::parse(&crate::base::jwt::tests::with_claims(json!({}))).unwrap();
        for (key, value, status) in [
            ("exchange.issuer", DEFAULT_ISSUER, "failed"),
            ("exchange.issuer", "https://other.test", "warning"),
            (
                "exchange.token_url",
                "https://auth.swirls.ai.test/token",
                "warning",
            ),
            ("exchange.token_url", "https://other.test/token", "warning"),
        ] {
            let changes = [("exchange.issuer", DEFAULT_ISSUER), (key, value)];
            let settings = crate::config::tests::load(&changes).unwrap().settings;
            let found = match examine(&jwt, true, &settings) {
                Finding::Failed(..) => "failed",
                Finding::Warning(..) => "warning",
                _ => "no fault",
            };
            assert_eq!(found, status);
        }
    }
}
