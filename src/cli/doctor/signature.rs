//! Verifies a JWT's signature against the keys that its issuer publishes, as the proxy does.

use jsonwebtoken::Algorithm;
use tokio::time::Instant;

use super::report::Finding;
use crate::base::jwt::Jwt;
use crate::config::Settings;
use crate::identity::{KeySet, is_listed, is_verifiable};
use crate::server::Setup;
use crate::wire::net::display_url;

/// Clerk's age of a sign-in, and what Entra and OpenID providers make anew for each JWT.
const CHANGING_CLAIMS: [&str; 4] = ["fva", "uti", "aio", "at_hash"];

pub async fn verify(jwt: &Jwt, is_user: bool, setup: &Setup, deadline: Instant) -> Finding {
    let Setup { settings, net, .. } = setup;
    let algorithm = jwt.algorithm().parse::<Algorithm>().ok();
    let Some(algorithm) = algorithm.filter(|_| !jwt.is_symmetric()) else {
        return Finding::Skipped("No public key can verify this algorithm");
    };
    let issuer = jwt.issuer().unwrap_or_default();
    let keys = match KeySet::fetch(net, issuer, settings.allow_insecure, deadline).await {
        Ok(keys) => keys,
        Err(why) => {
            return Finding::warning(
                format!(
                    "The signature was not checked, since the issuer's JWKS can't be fetched: {why}"
                ),
                "If the exchange is refused, check that `iss` is the provider's public URL",
            );
        }
    };
    let address = display_url(&keys.address);
    if keys.verifies(jwt, algorithm) {
        let verified = format!("A key at {address} verifies it");
        return match is_user {
            true => with_effect(&verified, jwt, settings),
            false => Finding::Ok(verified),
        };
    }
    Finding::failed(
        format!("No key in the issuer's JWKS at {address} verifies the JWT's signature"),
        "Get a new JWT from that issuer: this one was altered, or signed with a retired key or \
         by another instance",
    )
}

/// What the proxy makes of a user's JWT whose signature is good.
fn with_effect(verified: &str, jwt: &Jwt, settings: &Settings) -> Finding {
    let users = &settings.users;
    let changing = (jwt.claims()).find(|(name, _)| CHANGING_CLAIMS.contains(&&**name));
    let effect = if !users.verify {
        ", but users.verify is off, so each new JWT costs an exchange"
    } else if !is_listed(jwt.issuer().unwrap_or_default(), &users.issuers) {
        ", but each new JWT costs an exchange until its issuer is in users.issuers"
    } else if !is_verifiable(jwt) {
        ", but the proxy verifies only RS256 and ES256 with `exp` ahead and `nbf` past, so such a \
         JWT costs an exchange"
    } else if let Some((claim, _)) = changing {
        return Finding::warning(
            format!(
                "{verified}, but its claim `{claim}` keeps changing, and each change costs an \
                 exchange"
            ),
            "Send a JWT without that claim. In Clerk, make a JWT template and call \
             getToken({ template }), in place of the session token",
        );
    } else {
        ", so this user's next JWTs need no exchange while only their times and `jti` change"
    };
    Finding::Ok(format!("{verified}{effect}"))
}
