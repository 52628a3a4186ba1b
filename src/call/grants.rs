//! What a user may ask of a grant, before the ledger is told.

use std::sync::Arc;
use std::time::Duration;

use crate::audit::Id;
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::identity::Voucher;
use crate::ledger::{self, Grant, Ledger};
use crate::rules::Rules;

const LONGEST_LIFE: Duration = Duration::from_secs(24 * 60 * 60);
const LONGER_THAN_ANY_TASK: Duration = Duration::from_secs(3650 * 24 * 60 * 60);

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

/// For a child of `parent`, which lives no longer than that whatever it has `asked` for.
pub async fn issue_child(
    ledger: &dyn Ledger,
    scope: Scope,
    parent: Arc<Grant>,
    asked: Option<Duration>,
) -> Result<(Secret, Arc<Grant>, Duration), Problem> {
    parent.check_may_have_child()?;
    let (handle, grant) = new_grant(scope, parent.user, parent.subject.clone(), Some(parent))?;
    let life = asked.unwrap_or(Duration::MAX).min(LONGER_THAN_ANY_TASK);
    let life = ledger.issue_child(grant.clone(), life).await?;
    Ok((handle, grant, life))
}

fn new_grant(
    scope: Scope,
    user: Key,
    subject: Box<str>,
    parent: Option<Arc<Grant>>,
) -> Result<(Secret, Arc<Grant>), Problem> {
    let handle = ledger::new_handle()?;
    let grant = Grant {
        key: ledger::key_of(handle.expose()),
        id: Id::next(),
        user,
        subject,
        label: scope.label,
        rules: scope.rules,
        parent,
        remembered: Default::default(),
    };
    Ok((handle, grant.into()))
}

/// With the grants that ended to make way for it.
pub async fn issue(
    ledger: &dyn Ledger,
    scope: Scope,
    voucher: Voucher,
    life: Duration,
) -> Result<(Secret, Arc<Grant>, Vec<Arc<Grant>>), Problem> {
    let Some(subject) = voucher.person.subject.clone().filter(|own| !own.is_empty()) else {
        return Err(Code::UserTokenRejected.because(
            "The user's JWT has no subject, so a grant would belong to nobody",
            "Have it carry the claim that audit.subject_claim names",
        ));
    };
    let (handle, grant) = new_grant(scope, voucher.person.key, subject, None)?;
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
    if grant.parent.is_some() {
        return Err(Code::RequestRefused.because(
            "A sub-agent's handle can't be extended by itself",
            "Extend its root, which it follows",
        ));
    } else if grant.user != voucher.person.key {
        return Err(Code::UserTokenRejected.because(
            "The JWT has another issuer or subject than the grant",
            "Extend it with a JWT of its own user",
        ));
    } else if (scope.rules != Rules::default() && scope.rules != grant.rules)
        || (scope.label.is_some() && scope.label != grant.label)
    {
        return Err(Code::RequestRefused.because(
            "A grant keeps its rules, its values and its label when it is extended",
            "Leave them out, or ask for a new grant",
        ));
    }
    ledger.extend(grant.key, voucher, life).await
}
