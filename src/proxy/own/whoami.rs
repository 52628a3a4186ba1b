//! Tells a caller whom it acts as, and what its grant still allows.

use http::Response;
use serde_json::{Value, json};

use crate::base::clock;
use crate::policy::{List, Rule};
use crate::proxy::Proxy;
use crate::proxy::record::Record;
use crate::token::{Caller, Grant, Named};
use crate::upstream::{Failure, Request};

pub async fn answer(
    proxy: &Proxy,
    request: &Request<'_>,
    record: &mut Record<'_>,
) -> Result<Response<String>, Failure> {
    let caller = proxy
        .tokens
        .caller(&request.head().headers, record.span())
        .await?;
    if let Some(grant) = caller.grant() {
        record.name(Named::by_grant(grant.clone()));
        return Ok(tell(proxy, describe(proxy, grant)));
    }
    // Until it has been exchanged, a JWT's subject is only a claim.
    let token = request.app.unless_left(caller.token()).await??;
    record.use_token(&token);
    let identity = match caller {
        Caller::Workload(_) => "workload",
        Caller::User(..) => "user",
    };
    let who = json!({"subject": token.subject, "identity": identity});
    Ok(tell(proxy, who))
}

fn tell(proxy: &Proxy, mut who: Value) -> Response<String> {
    if let Some(why) = proxy.policy.current().stopped.as_deref() {
        who["stopped"] = why.into();
    }
    super::json(&who)
}

fn describe(proxy: &Proxy, grant: &Grant) -> Value {
    let texts = |list| Vec::from_iter(grant.rules.of(list).map(Rule::text));
    let limits = grant.rules.of(List::Limits).map(|limit| {
        json!({"limit": limit.text(), "remaining": proxy.counts.left(limit, grant.key, clock::uptime())})
    });
    json!({
        "subject": grant.account().subject,
        "identity": "user",
        "grant_id": grant.id,
        "label": grant.label,
        "expires_in": grant.time_left().as_secs(),
        "allow": texts(List::Allow),
        "deny": texts(List::Deny),
        "limits": Vec::from_iter(limits),
    })
}
