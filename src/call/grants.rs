//! What a user may ask of a grant, before the ledger is told.

use std::sync::Arc;
use std::time::Duration;

use crate::audit::Id;
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::identity::Voucher;
use crate::ledger::{self, Grant, Ledger};
use crate::rules::Rules;

const LONGEST_LIFE: Duration = Duration::from_secs(24 * 60 * 60);

/// What a request for a grant may say. An extension may only repeat it.
#[derive(Default)]
pub struct Scope {
    pub rules: Rules,
    pub label: Option<Box<str>>,
}

/// The life that was `asked` for, or less if no token could be had for that long.
pub fn life(asked: Duration, voucher: &Voucher) -> Duration {
    asked.min(voucher.lasts_for()).min(LONGEST_LIFE)
}

/// With the grant that ended to make way for it.
pub async fn issue(
    ledger: &dyn Ledger,
    scope: Scope,
    voucher: Voucher,
    life: Duration,
) -> Result<(Secret, Arc<Grant>, Option<Arc<Grant>>), Problem> {
    let subject = voucher.person.subject.clone();
    let subject = subject
        .filter(|subject| !subject.is_empty())
        .ok_or_else(|| {
            Code::UserTokenRejected.because(
                "The user's JWT has no subject, so a grant would belong to nobody",
                "Have it carry the claim that audit.subject_claim names",
            )
        })?;
    let handle = ledger::new_handle()?;
    let grant = Arc::new(Grant {
        key: ledger::key_of(handle.expose()),
        id: Id::next(),
        user: voucher.person.key,
        subject,
        label: scope.label,
        rules: scope.rules,
    });
    let displaced = ledger.issue(grant.clone(), voucher, life).await?;
    Ok((handle, grant, displaced))
}

pub async fn extend(
    ledger: &dyn Ledger,
    grant: &Grant,
    scope: &Scope,
    voucher: Voucher,
    life: Duration,
) -> Result<(), Problem> {
    if grant.user != voucher.person.key {
        return Err(Code::UserTokenRejected.because(
            "The JWT has another issuer or subject than the grant",
            "Extend it with a JWT of its own user",
        ));
    } else if (!scope.rules.is_empty() && scope.rules != grant.rules)
        || (scope.label.is_some() && scope.label != grant.label)
    {
        return Err(Code::RequestRefused.because(
            "A grant keeps its rules and its label when it is extended",
            "Leave them out, or ask for a new grant",
        ));
    }
    ledger.extend(grant.key, voucher, life).await
}
