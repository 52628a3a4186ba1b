//! A grant's lines in the trail.

use std::time::Duration;

use crate::audit::{Audit, Capped, Event, GrantLine, Time};
use crate::base::problem::Problem;
use crate::base::shares::{Holder, Lease, Use};
use crate::call::proxy::Proxy;
use crate::ledger::{Grant, Revoked};
use crate::rules::List;

pub fn required_trail(proxy: &Proxy) -> Option<&Audit> {
    (proxy.recorders.audit.as_ref()).filter(|_| proxy.settings.audit.required)
}

/// Nobody gets a handle that the trail does not know.
pub async fn record_or_revoke(proxy: &Proxy, grant: &Grant, life: Duration) -> Result<(), Problem> {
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

pub fn note(proxy: &Proxy, action: &'static str, grant: &Grant, life: Option<Duration>) {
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
        subject: &grant.subject,
        grant: grant.in_the_trail(),
        expires_in: life.map(|life| life.as_secs()),
        allow: rules(List::Allow),
        deny: rules(List::Deny),
        limits: rules(List::Limits),
        remember: rules(List::Remember),
    });
    let line = event.to_line();
    // An agent whose share is full can't hide the end of its children.
    let holder = match action {
        "issued" => manager_of(grant),
        _ => Holder::host_of(grant.user),
    };
    let room = Lease::take(Use::Trail, holder, line.len());
    (line, room)
}

/// A host manages a root, and an agent its children.
pub fn manager_of(grant: &Grant) -> Holder {
    (grant.parent.as_ref()).map_or(Holder::host_of(grant.user), |_| grant.holder())
}
