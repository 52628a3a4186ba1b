//! Which issuers `users.issuers` lets in.

use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::text;
use crate::identity::exchange::same_issuer;

pub fn is_listed(issuer: &str, issuers: &[String]) -> bool {
    named(issuers).any(|listed| same_issuer(listed, issuer))
}

/// Without `*`, which counts only where it stands alone, so that it never undoes a list.
pub fn named(issuers: &[String]) -> impl Iterator<Item = &String> {
    issuers.iter().filter(|issuer| *issuer != "*")
}

pub fn check_issuer(jwt: &Jwt, issuers: &[String]) -> Result<(), Problem> {
    let issuer = jwt.issuer().unwrap_or_default();
    if named(issuers).next().is_none() || is_listed(issuer, issuers) {
        return Ok(());
    }
    let listed = Vec::from_iter(named(issuers).cloned()).join(", ");
    let [issuer, listed] = [issuer, &listed].map(text::quote);
    Err(Code::UserTokenRejected.because(
        format!("The user's JWT has the issuer {issuer}, which is not in users.issuers"),
        format!("Send a JWT from {listed}, or add its issuer exactly as it is shown here"),
    ))
}
