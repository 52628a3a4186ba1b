//! Tells a caller whom it acts as, and what its grant still allows.

use serde_json::{Value, json};

use crate::base::problem::Problem;
use crate::call::caller::{Caller, Named};
use crate::call::proxy::Proxy;
use crate::call::record::Record;
use crate::ledger::{Debit, OpenGrant};
use crate::rules::{Limit, List, Rule};
use crate::wire::upstream::{Failure, Request};

pub async fn answer(
    proxy: &Proxy,
    request: &Request<'_>,
    record: &mut Record<'_>,
) -> Result<Value, Failure> {
    let headers = &request.head().headers;
    let caller = proxy.callers.identify(headers, record.span()).await?;
    if caller.is_proven() {
        // It holds nothing for long, so a caller who has its share may still ask.
        _ = request.app.seat.admit(caller.holder());
    }
    let mut who = if let Some(open) = caller.grant() {
        record.name(Some(Named::by_grant(&open.grant)));
        describe(proxy, open).await?
    } else {
        // Until it has been exchanged, a JWT's subject is only a claim.
        let token = request.app.unless_left(caller.token()).await??;
        record.use_token(Some(&token));
        json!({"subject": token.subject})
    };
    who["identity"] = match caller {
        Caller::Workload(_) => "workload".into(),
        Caller::User(..) => "user".into(),
    };
    if let Some(why) = proxy.policy.current().stopped.as_deref() {
        who["stopped"] = why.into();
    }
    Ok(who)
}

async fn describe(proxy: &Proxy, open: &OpenGrant) -> Result<Value, Problem> {
    let (grant, layer) = (&open.grant, open.grant.layer());
    let texts = |list| Vec::from_iter(grant.rules.of(list).map(Rule::text));
    let debit = |rule| Debit::of(&Limit { rule, layer }, grant.user);
    let debits = Vec::from_iter(grant.rules.of(List::Limits).map(debit));
    let left = proxy.callers.ledger.left(&debits).await?;
    let limits = texts(List::Limits).into_iter().zip(left);
    let limits = limits.map(|(limit, left)| json!({"limit": limit, "remaining": left}));
    Ok(json!({
        "subject": grant.subject,
        "grant_id": grant.id,
        "label": grant.label,
        "expires_in": open.term().time_left().as_secs(),
        "allow": texts(List::Allow),
        "deny": texts(List::Deny),
        "limits": Vec::from_iter(limits),
    }))
}
