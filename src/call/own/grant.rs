//! Issuing and extending a grant (RFC 8693), and revoking one (RFC 7009).

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::{CONTENT_TYPE, HOST};
use serde_json::{Value, json};

use super::form::{GrantRequest, MAX_FORM_BYTES, Revocation};
use crate::audit::{Audit, Capped, Event, GrantLine, Time};
use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::base::shares::{Holder, Lease, Use};
use crate::base::text::{printable, quote};
use crate::call::caller::Named;
use crate::call::grants;
use crate::call::proxy::Proxy;
use crate::call::record::Record;
use crate::identity::{User, Users};
use crate::ledger::{Grant, Revoked, key_of};
use crate::rules::{self, List, Rules};
use crate::wire::upstream::{Failure, Request};

const FORM_TIMEOUT: Duration = Duration::from_secs(10);
/// Rules for the five calls of the SDK's Next.js adapter, whose form is fixed.
const ADAPTERS_QUERY: &str = "allow=agents.createWebSession&allow=agents.listWebSessions\
    &allow=agents.getWebChatMessages&allow=POST+/chat/web/*&allow=GET+/chat/web/*/stream";

pub async fn issue(
    proxy: &Proxy,
    request: &mut Request<'_>,
    record: &mut Record<'_>,
) -> Result<Value, Failure> {
    let refuse_if_stopped = || {
        (proxy.policy.current().stopped.as_deref()).map_or(Ok(()), |why| Err(rules::stopped(why)))
    };
    refuse_if_stopped()?;
    let users = users(proxy)?;
    let asked = read_form(request, GrantRequest::parse).await?;
    // Before it can cost an exchange.
    let extended = match &asked.extends {
        Some(handle) => {
            let grant = proxy.callers.live_grant(handle.expose()).await?.grant;
            record.use_grant(&grant);
            Some((handle.clone(), grant))
        }
        None if !asked.has_allow() => return Err(no_allow(request).into()),
        None => match required_trail(proxy).and_then(Audit::trouble) {
            Some(trouble) => return Err(trouble.into()),
            None => None,
        },
    };
    let user = identify(users, &asked.jwt, request, record).await?;
    let scope = asked.scope(|| request.app.seat.breathe()).await?;
    let token = request.app.unless_left(users.token(&user)).await??;
    refuse_if_stopped()?;
    warn_of_loose_rule(proxy, &scope.rules);

    let (ledger, voucher) = (&*proxy.callers.ledger, user.voucher(token.clone()));
    let life = grants::life(asked.life.unwrap_or(proxy.grant_life), &voucher);
    let (handle, grant) = match extended {
        Some((handle, grant)) => {
            grants::extend(ledger, &grant, &scope, voucher, life).await?;
            note(proxy, "extended", &grant, Some(life));
            (handle, grant)
        }
        None => {
            let (handle, grant, displaced) = grants::issue(ledger, scope, voucher, life).await?;
            displaced.inspect(|grant| note(proxy, "displaced", grant, None));
            record_or_revoke(proxy, &grant, life).await?;
            (handle, grant)
        }
    };
    record.use_token(Some(&token));
    record.use_grant(&grant);
    Ok(json!({
        "access_token": handle.expose(),
        "token_type": "Bearer",
        "issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "expires_in": life.as_secs(),
        "grant_id": grant.id,
    }))
}

fn no_allow(request: &Request<'_>) -> Problem {
    let host = request.head().headers.get(HOST);
    let host = host.and_then(|host| host.to_str().ok());
    Code::RequestRefused.because(
        "The request for a new grant has no `allow`",
        format!(
            "Add one for each thing that its task needs, or `allow=* *` for everything. Give the \
             SDK's Next.js adapter the tokenUrl http://{}/.swirls-proxy/token?{ADAPTERS_QUERY} \
             to let it chat and do nothing else",
            printable(host.unwrap_or("localhost:8693"))
        ),
    )
}

/// A handle that is not known is no error, since it can do nothing either way.
pub async fn revoke(
    proxy: &Proxy,
    request: &mut Request<'_>,
    record: &mut Record<'_>,
) -> Result<Value, Failure> {
    let ledger = &proxy.callers.ledger;
    let revoked = match read_form(request, Revocation::parse).await? {
        Revocation::OfHandle(handle) => {
            let revoked = ledger.revoke(Revoked::One(key_of(handle.expose()))).await?;
            if let Some(grant) = revoked.first() {
                _ = request.app.seat.admit(Holder::host_of(grant.user));
                record.name(Some(Named::by_grant(grant)));
            }
            revoked
        }
        Revocation::OfUser { jwt, label } => {
            let user = identify(users(proxy)?, &jwt, request, record).await?;
            (ledger.revoke(Revoked::OfUser(user.key(), label.as_deref()))).await?
        }
    };
    for grant in &revoked {
        note(proxy, "revoked", grant, None);
    }
    Ok(json!({"revoked": revoked.len()}))
}

/// One that may allow less than its writer meant, or stop only what is no RPC.
fn warn_of_loose_rule(proxy: &Proxy, rules: &Rules) {
    let loose = |rule| Some((rule, rules::warning(rule, &rules.procedures)?));
    if let Some((rule, why)) = rules.all().iter().find_map(loose)
        && proxy.policy_log_rate.lock().try_spend()
    {
        tracing::warn!("a grant's rule {} {why}", quote(rule.text()));
    }
}

fn users(proxy: &Proxy) -> Result<&Arc<Users>, Problem> {
    proxy.callers.users.as_ref().ok_or_else(|| {
        Code::RequestRefused.because(
            "Grants are for users, but users.mode is off",
            "Set users.mode to optional or required",
        )
    })
}

async fn read_form<T>(
    request: &mut Request<'_>,
    parse: fn(&[u8], &str) -> Result<T, Problem>,
) -> Result<T, Failure> {
    const FORM: &str = "application/x-www-form-urlencoded";
    let declared = request
        .head()
        .headers
        .get(CONTENT_TYPE)
        .map(HeaderValue::as_bytes);
    if !declared.is_some_and(|declared| declared.to_ascii_lowercase().starts_with(FORM.as_bytes()))
    {
        return Err(Code::RequestRefused
            .because("The request is not a form", format!("Send it as {FORM}"))
            .into());
    }
    request
        .read_whole(Use::Bodies, MAX_FORM_BYTES, FORM_TIMEOUT)
        .await?;
    let query = request.head().uri.query().unwrap_or_default();
    Ok(parse(request.whole_body().unwrap_or_default(), query)?)
}

/// A user whose JWT is known to be good.
async fn identify(
    users: &Arc<Users>,
    jwt: &Secret,
    request: &Request<'_>,
    record: &mut Record<'_>,
) -> Result<User, Problem> {
    // A JWT that was saved with line breaks is the same JWT.
    let compact = Secret::new(jwt.expose().replace(char::is_control, " "));
    let jwt = compact.header("").unwrap_or(HeaderValue::from_static(""));
    let user = users.identify(&jwt, record.span()).await;
    record.name(Named::by_jwt(users, &jwt, user.as_ref().ok()));
    let user = user?;
    if !user.is_proven() {
        users.token(&user).await?;
        record.name(Named::by_jwt(users, &jwt, Some(&user)));
    }
    // With no room it goes on all the same, and may only have to make way.
    _ = request.app.seat.admit(Holder::host_of(user.key()));
    Ok(user)
}

fn required_trail(proxy: &Proxy) -> Option<&Audit> {
    (proxy.recorders.audit.as_ref()).filter(|_| proxy.audit.required)
}

/// Nobody gets a handle that the trail does not know.
async fn record_or_revoke(proxy: &Proxy, grant: &Grant, life: Duration) -> Result<(), Problem> {
    let Some(audit) = required_trail(proxy) else {
        note(proxy, "issued", grant, Some(life));
        return Ok(());
    };
    let (line, room) = line(proxy, "issued", grant, Some(life));
    let written = match room {
        Some(room) => audit.write_now(&line, room).await,
        None => Err(Problem::no_room(Use::Trail)),
    };
    if written.is_err() {
        proxy.callers.ledger.revoke(Revoked::One(grant.key)).await?;
        note(proxy, "revoked", grant, None);
    }
    written
}

fn note(proxy: &Proxy, action: &'static str, grant: &Grant, life: Option<Duration>) {
    let (line, room) = line(proxy, action, grant, life);
    if let Some(audit) = &proxy.recorders.audit {
        audit.write(&line, room);
    }
}

/// It counts the action too.
fn line(
    proxy: &Proxy,
    action: &'static str,
    grant: &Grant,
    life: Option<Duration>,
) -> (Vec<u8>, Option<Lease>) {
    let metrics = &proxy.recorders.metrics;
    metrics.grants.with_label_values(&[action]).inc();
    let rules = |list| {
        let rules = grant.rules.of(list).filter(|_| action == "issued");
        let rules = Vec::from_iter(rules.map(|rule| Capped::text(rule.text())));
        (!rules.is_empty()).then_some(rules)
    };
    let event = Event::Grant(GrantLine {
        time: Time::now(),
        action,
        grant_id: grant.id,
        subject: &grant.subject,
        label: grant.label.as_deref(),
        expires_in: life.map(|life| life.as_secs()),
        allow: rules(List::Allow),
        deny: rules(List::Deny),
        limits: rules(List::Limits),
    });
    let line = event.to_line();
    let room = Lease::take(Use::Trail, Holder::host_of(grant.user), line.len());
    (line, room)
}
