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

pub fn examine(jwt: &Jwt, is_user: bool, settings: &Settings) -> Finding {
    let audience = settings.source.audience.as_deref().filter(|_| !is_user);
    if let Err(flaw) = jwt.check(audience) {
        return flaw.problem(Code::SourceUnavailable, "The JWT").into();
    }
    if is_user && let Err(problem) = identity::check_issuer(jwt, &settings.users.issuers) {
        return problem.into();
    }
    if let Some(ahead) = jwt
        .starts_at()
        .and_then(|at| at.duration_since(clock::wall()).ok())
        && ahead > TOLERATED_SKEW
    {
        return Finding::failed(
            format!(
                "The JWT dates from {} in the future, so there is clock skew",
                clock::readable(ahead)
            ),
            "Set this machine's clock, or the identity provider's, by NTP",
        );
    }

    let Some((cause, fix)) = against_swirls_rules(jwt, is_user, settings) else {
        return Finding::ok(format!(
            "{}, subject {}, issuer {}, audience {}, expires {}",
            printable(&jwt.algorithm()),
            jwt.describe_claim(&settings.audit.subject_claim),
            jwt.describe_claim("iss"),
            jwt.describe_audience(),
            jwt.expires_at().map_or("never".to_owned(), clock::rfc3339),
        ));
    };
    // Whoever set source.audience may know better, and the exchange will tell.
    let may_be_meant = audience.is_some() && has_swirls_algorithm(jwt);
    match goes_to_swirls(settings) {
        true if may_be_meant => Finding::warning(cause, fix),
        true => Finding::failed(cause, fix),
        false => Finding::warning(
            format!("Swirls would not take it. {cause}"),
            format!("Nothing, unless it is meant for Swirls or a stand-in for it. {fix}"),
        ),
    }
}

fn goes_to_swirls(settings: &Settings) -> bool {
    is_swirls((settings.exchange.token_url.as_ref()).unwrap_or(&settings.exchange.issuer))
}

fn has_swirls_algorithm(jwt: &Jwt) -> bool {
    matches!(&*jwt.algorithm(), "RS256" | "ES256")
}

/// The causes and their fixes.
fn against_swirls_rules(jwt: &Jwt, is_user: bool, settings: &Settings) -> Option<(String, String)> {
    let (mut causes, mut fixes) = (Vec::new(), Vec::new());
    if !has_swirls_algorithm(jwt) {
        causes.push(format!(
            "The JWT is signed with {}, and Swirls takes only RS256 and ES256",
            printable(&jwt.algorithm())
        ));
        fixes.push(
            "Switch the provider to RS256 or ES256. In Supabase, move from the legacy JWT secret \
             to signing keys; in a Clerk JWT template, turn the custom signing key off",
        );
    }
    let is_for_another =
        !is_user && settings.source.audience.is_some() && !goes_to_swirls(settings);
    if !is_for_another && !has_swirls_audience(jwt) {
        causes.push(format!(
            "The JWT has no Swirls audience: its `aud` is {}",
            jwt.describe_audience()
        ));
        fixes.push(SWIRLS_AUDIENCE_FIX);
    }
    (!causes.is_empty()).then(|| (causes.join(". "), fixes.join(". ")))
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
            assert_eq!(json!(examine(&jwt, true, &settings))["status"], status);
        }
    }
}
