//! Issuing and extending a grant (RFC 8693), and revoking one (RFC 7009).

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::{CONTENT_TYPE, HOST};
use serde_json::{Value, json};

use super::form::{GrantRequest, MAX_FORM_BYTES, Revocation, refused};
use super::trail::{manager_of, note, record_or_revoke, required_trail};
use crate::audit::Audit;
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::base::shares::{Holder, Use};
use crate::base::text::{printable, quote};
use crate::call::caller::Named;
use crate::call::grants::{self, Scope};
use crate::call::proxy::Proxy;
use crate::call::record::Record;
use crate::call::room::Room;
use crate::identity::{User, Users};
use crate::ledger::{Grant, Revoked, key_of};
use crate::rules::{self, Rules};
use crate::wire::upstream::{Failure, Request};

const FORM_TIMEOUT: Duration = Duration::from_secs(10);
const USUAL_FIELDS: usize = 128;
/// Rules for the five calls of the SDK's Next.js adapter, whose form is fixed.
const ADAPTERS_QUERY: &str = "allow=agents.createWebSession&allow=agents.listWebSessions\
    &allow=agents.getWebChatMessages&allow=POST+/chat/web/*&allow=GET+/chat/web/*/stream";

/// A handle, with its grant and how long that has to live.
type Issued = (Secret, Arc<Grant>, Duration);

pub async fn issue(
    proxy: &Proxy,
    request: &mut Request<'_>,
    record: &mut Record<'_>,
) -> Result<Value, Failure> {
    refuse_if_stopped(proxy)?;
    let users = users(proxy)?;
    let asked = read_form(request, GrantRequest::parse).await?;
    if asked.extends.is_none() && !asked.has_allow() {
        return Err(no_allow(request).into());
    } else if asked.extends.is_none()
        && let Some(trouble) = required_trail(proxy).and_then(Audit::trouble)
    {
        return Err(trouble.into());
    }
    let (handle, grant, life) = match asked.is_for_child() {
        true => for_agent(proxy, &asked, request, record).await?,
        false => for_user(proxy, users, &asked, request, record).await?,
    };
    match asked.extends {
        Some(_) => note(proxy, "extended", &grant, Some(life)),
        None => record_or_revoke(proxy, &grant, life).await?,
    }
    record.facts.grant = Some(grant.clone());
    let mut reply = json!({
        "access_token": handle.expose(),
        "token_type": "Bearer",
        "issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "expires_in": life.as_secs(),
        "grant_id": grant.id,
    });
    if asked.extends.is_none() && !asked.is_for_child() {
        warn_of_loose_rule(proxy, &grant.rules, &mut reply);
    }
    Ok(reply)
}

async fn for_user(
    proxy: &Proxy,
    users: &Arc<Users>,
    asked: &GrantRequest,
    request: &mut Request<'_>,
    record: &mut Record<'_>,
) -> Result<Issued, Failure> {
    let (callers, mut extended) = (&proxy.callers, None);
    // Before it can cost an exchange.
    if let Some(handle) = &asked.extends {
        // Not its agent's share, which may be full.
        let open = callers.live_grant(handle.expose(), &request.app.seat, |_| Holder::LOOKED_UP);
        let grant = open.await?.grant;
        record.facts.grant = Some(grant.clone());
        extended = Some((handle.clone(), grant));
    }
    let user = identify(users, &asked.subject_token, request, record).await?;
    let scope = compile(asked, request).await?;
    let token = request.app.unless_left(users.token(&user)).await??;
    refuse_if_stopped(proxy)?;

    let (ledger, voucher) = (&*callers.ledger, user.voucher(token.clone()));
    let wanted = asked.life.unwrap_or(proxy.settings.grants.default_life);
    let life = grants::life(wanted, &voucher);
    let (handle, grant) = match extended {
        Some((handle, grant)) => {
            grants::extend(ledger, &grant, &scope, voucher, life).await?;
            (handle, grant)
        }
        None => {
            let (handle, grant, displaced) = grants::issue(ledger, scope, voucher, life).await?;
            for grant in displaced {
                note(proxy, "displaced", &grant, None);
            }
            (handle, grant)
        }
    };
    record.facts.token = Some(token.clone());
    Ok((handle, grant, life))
}

/// An agent wrote its rules, so all of it comes out of the tree's share.
async fn for_agent(
    proxy: &Proxy,
    asked: &GrantRequest,
    request: &mut Request<'_>,
    record: &mut Record<'_>,
) -> Result<Issued, Problem> {
    let (handle, seat) = (asked.subject_token.expose(), &request.app.seat);
    let open = proxy.callers.live_grant(handle, seat, Grant::holder);
    let parent = open.await?.grant;
    record.name(Some(Named::by_grant(&parent)));
    seat.admit(parent.holder()).map_err(Problem::no_room)?;
    let scope = compile(asked, request).await?;
    refuse_if_stopped(proxy)?;
    grants::issue_child(&*proxy.callers.ledger, scope, parent, asked.life).await
}

/// Compiled rules can take many times their text, and others get turns meanwhile.
async fn compile(asked: &GrantRequest, request: &Request<'_>) -> Result<Scope, Problem> {
    let (seat, mut room) = (&request.app.seat, Room::default());
    let pause = |bytes| room.fit(bytes, seat.holder()).map(|()| seat.breathe());
    asked.scope(pause).await
}

fn refuse_if_stopped(proxy: &Proxy) -> Result<(), Problem> {
    (proxy.policy.current().stopped.as_deref()).map_or(Ok(()), |why| Err(rules::stopped(why)))
}

fn no_allow(request: &Request<'_>) -> Problem {
    let host = request.head().headers.get(HOST);
    let host = host.and_then(|host| host.to_str().ok());
    refused(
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
            let (key, seat) = (key_of(handle.expose()), &request.app.seat);
            let payer = || proxy.callers.payer(key, manager_of);
            let revocation = ledger.revoke(Revoked::One(key));
            let revoked = seat.keep_during(revocation, payer).await?;
            if let Some(grant) = revoked.first() {
                _ = seat.admit(manager_of(grant));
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
fn warn_of_loose_rule(proxy: &Proxy, rules: &Rules, reply: &mut Value) {
    let loose = |rule| Some((rule, rules::warning(rule, &rules.procedures)?));
    if let Some((rule, why)) = rules.all().iter().find_map(loose) {
        let warning = format!("The grant's rule {} {why}.", quote(rule.text()));
        if proxy.policy_log_rate.lock().try_spend() {
            tracing::warn!("{warning}");
        }
        reply["warning"] = warning.into();
    }
}

fn users(proxy: &Proxy) -> Result<&Arc<Users>, Problem> {
    proxy.callers.users.as_ref().ok_or_else(|| {
        refused(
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
    let declared = request.head().headers.get(CONTENT_TYPE);
    let declared = declared.map(|declared| declared.as_bytes().to_ascii_lowercase());
    if !declared.is_some_and(|declared| declared.starts_with(FORM.as_bytes())) {
        return Err(refused("The request is not a form", format!("Send it as {FORM}")).into());
    }
    let unread = (request.read_whole(Use::Bodies, MAX_FORM_BYTES, FORM_TIMEOUT)).await?;
    unread.map_or(Ok(()), Err)?;
    let form = request.whole_body().unwrap_or_default();
    let query = request.head().uri.query().unwrap_or_default();
    let fields = [form, query.as_bytes()].map(|part| memchr::memchr_iter(b'&', part).count());
    if fields[0] + fields[1] > USUAL_FIELDS {
        request.app.seat.step_back().await;
    }
    Ok(parse(form, query)?)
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
