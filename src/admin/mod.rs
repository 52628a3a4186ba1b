//! The admin port's answers. They read local state only, and never call out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering;

use http::header::HOST;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::json;

use crate::audit::Audit;
use crate::base::headers::respond;
use crate::base::{clock, host};
use crate::call::Proxy;
use crate::identity::{OLD_API_KEY, Workload, WorkloadStatus};

const TEXT: &str = "text/plain; charset=utf-8";

/// `peer` is `None` on a unix socket.
pub async fn answer(proxy: &Proxy, request: &Parts, peer: Option<IpAddr>) -> Response<String> {
    let plain = |status, text: &str| respond(status, TEXT, format!("{text}\n"));
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return plain(StatusCode::METHOD_NOT_ALLOWED, "Use GET.");
    }
    let workload = proxy.callers.workload.as_deref().map(Workload::status);
    let is_local = is_local(request, peer);
    match request.uri.path() {
        "/startupz" | "/livez" => plain(StatusCode::OK, "ok"),
        "/readyz" => match why_unready(proxy, workload.as_ref(), is_local) {
            None => plain(StatusCode::OK, "ok"),
            Some(reason) => plain(StatusCode::SERVICE_UNAVAILABLE, &reason),
        },
        "/metrics" => metrics(proxy, workload.as_ref()).await,
        "/status" if is_local => status(proxy, workload.as_ref()).await,
        "/status" => plain(
            StatusCode::FORBIDDEN,
            "/status is only for callers at 127.0.0.1 or ::1.",
        ),
        _ => plain(
            StatusCode::NOT_FOUND,
            "Try /startupz, /livez, /readyz, /metrics or /status.",
        ),
    }
}

/// A stranger gets the error's code alone, since its message can name paths and audiences.
fn why_unready(proxy: &Proxy, workload: Option<&WorkloadStatus>, in_full: bool) -> Option<String> {
    if proxy.draining.load(Ordering::Relaxed) {
        return Some("draining".to_owned());
    }
    let workload = workload?;
    if workload.idle || (workload.token.as_ref()).is_some_and(|token| token.is_usable()) {
        return None;
    }
    Some(match &workload.last_error {
        Some(problem) if in_full => {
            format!("no usable token: {}: {problem}", problem.code.name())
        }
        Some(problem) => format!("no usable token: {}", problem.code.name()),
        None => "no usable token: waiting for an exchange".to_owned(),
    })
}

async fn status(proxy: &Proxy, workload: Option<&WorkloadStatus>) -> Response<String> {
    let reason = why_unready(proxy, workload, true);
    let token = workload.and_then(|workload| workload.token.as_deref());
    let jwt = workload.and_then(|workload| workload.jwt.as_deref());
    let last_error = workload.and_then(|workload| workload.last_error.as_ref());
    let policy = proxy.policy.current();
    let replaced = proxy.recorders.metrics.credentials_replaced.get();
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": reason.is_none(),
        "reason": reason,
        "users_mode": proxy.settings.users.mode,
        "subject": token.and_then(|token| token.subject.as_deref()),
        "issuer": jwt.and_then(|jwt| jwt.issuer()),
        "token_expires_at": token.map(|token| clock::rfc3339(token.expires_at())),
        "subject_token_expires_at": jwt.and_then(|jwt| jwt.expires_at()).map(clock::rfc3339),
        "last_error": last_error.map(|problem| {
            json!({"code": problem.code.name(), "message": problem.to_string()})
        }),
        "policy": {
            "layers": policy.in_force(),
            "broken": policy.broken,
            "stopped": policy.stopped,
        },
        "grants": proxy.callers.ledger.live_grants(),
        "ledger": proxy.callers.ledger.store(),
        "audit": proxy.recorders.audit.as_ref().map(|audit| json!({
            "failing": audit.trouble().map(|trouble| trouble.to_string()),
            "lost": proxy.recorders.metrics.audit_dropped.get(),
        })),
        "held_to_share": proxy.crowding.recent(),
        "credentials_replaced": replaced,
        "warning": (replaced > 0).then_some(OLD_API_KEY),
    });
    respond(StatusCode::OK, "application/json", format!("{status:#}\n"))
}

async fn metrics(proxy: &Proxy, workload: Option<&WorkloadStatus>) -> Response<String> {
    let metrics = proxy.recorders.metrics.clone();
    let token = workload.and_then(|workload| workload.token.as_deref());
    let expiry = token.map_or(0, |token| clock::to_unix(token.expires_at()));
    let is_ready = why_unready(proxy, workload, false).is_none();
    let is_idle = workload.is_some_and(|workload| workload.idle);
    let ledger = &proxy.callers.ledger;
    metrics.token_expiry.set(expiry.cast_signed());
    let trouble = proxy.recorders.audit.as_ref().and_then(Audit::trouble);
    metrics.audit_failing.set(trouble.is_some().into());
    metrics.ready.set(is_ready.into());
    metrics.idle.set(is_idle.into());
    (metrics.grants_live).set(ledger.live_grants().unwrap_or_default() as i64);
    let is_failing = ledger.store().is_some_and(|store| store.error.is_some());
    metrics.ledger_failing.set(is_failing.into());
    if let Some(users) = &proxy.callers.users {
        metrics.user_cache_entries.set(users.cached().await as i64);
    }
    // Counting the process's descriptors takes a while, which no call should wait for.
    match tokio::task::spawn_blocking(move || metrics.render()).await {
        Ok(text) => respond(StatusCode::OK, prometheus::TEXT_FORMAT, text),
        Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

/// Exactly these two addresses, since Istio delivers other pods' calls from 127.0.0.6. `Host`
/// must be loopback's too, or a web page could read the answer by DNS rebinding.
fn is_local(request: &Parts, peer: Option<IpAddr>) -> bool {
    peer.is_none_or(|peer| {
        let peer = peer.to_canonical();
        let named = (request.headers.get(HOST)).map(|host| host.to_str().unwrap_or_default());
        (peer == Ipv4Addr::LOCALHOST || peer == Ipv6Addr::LOCALHOST)
            && named.is_none_or(|named| host::is_loopback(host::of_authority(named)))
    })
}
