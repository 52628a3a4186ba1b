//! Tells a caller whom it acts as, and what its grant still allows.

use serde_json::{Value, json};

use crate::base::problem::Problem;
use crate::call::caller::{Caller, Named};
use crate::call::proxy::Proxy;
use crate::call::record::Record;
use crate::ledger::{Debit, OpenGrant};
use crate::rules::{List, MILLION, Rule};
use crate::wire::upstream::{Failure, Request};

pub async fn answer(
    proxy: &Proxy,
    request: &Request<'_>,
    record: &mut Record<'_>,
) -> Result<Value, Failure> {
    let (headers, seat) = (&request.head().headers, &request.app.seat);
    let caller = proxy.callers.identify(headers, record.span(), seat).await?;
    if caller.is_proven() {
        // It holds nothing for long, so a caller who has its share may still ask.
        _ = seat.admit(caller.holder());
    }
    let mut who = if let Some(open) = caller.grant() {
        record.name(Some(Named::by_grant(&open.grant)));
        describe(proxy, open).await?
    } else {
        // Until it has been exchanged, a JWT's subject is only a claim.
        let token = request.app.unless_left(caller.token()).await??;
        record.facts.token = Some(token.clone());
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
    let grant = &open.grant;
    let texts = |list| Vec::from_iter(grant.rules.of(list).map(Rule::text));
    let debit = |rule: &Rule| Debit {
        owner: grant.key,
        payer: grant.holder(),
        rate: rule.rate,
        amount: 0,
        is_enforced: true,
    };
    let debits = Vec::from_iter(grant.rules.of(List::Limits).map(debit));
    let spent = proxy.callers.ledger.spent(&debits).await?;
    let limits = std::iter::zip(grant.rules.of(List::Limits), spent).map(|(rule, spent)| {
        let left = rule.rate.ceiling.saturating_sub(spent);
        let left: Value = match rule.picked() {
            None => left.into(),
            Some(_) if left % MILLION == 0 => (left / MILLION).into(),
            Some(_) => (left as f64 / MILLION as f64).into(),
        };
        json!({"limit": rule.text(), "remaining": left})
    });
    let values = grant.rules.names.all().map(|(name, given)| {
        let remembered = grant.remembered.values(name);
        let others = (remembered.iter().map(|value| &**value))
            .filter(|value| given.binary_search(value).is_err());
        (name, Value::from_iter(given.iter().copied().chain(others)))
    });
    let mut who = json!(grant.in_the_trail());
    who["label"] = json!(grant.root().label);
    who["subject"] = json!(grant.subject);
    who["expires_in"] = json!(open.term().time_left().as_secs());
    who["allow"] = json!(texts(List::Allow));
    who["deny"] = json!(texts(List::Deny));
    who["limits"] = limits.collect();
    who["remember"] = json!(texts(List::Remember));
    who["values"] = values.collect();
    who["unsettled"] = json!(grant.remembered.unsettled());
    Ok(who)
}
