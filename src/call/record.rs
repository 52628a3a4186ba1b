//! The one place that counts, logs, audits and traces a call.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, Method, Response, StatusCode, Uri};
use opentelemetry::trace::SpanContext;

use super::caller::Named;
use super::proxy::Proxy;
use super::receipt::Receipt;
use crate::audit::{CallLine, Fields, Id, Time};
use crate::base::headers::REQUEST_ID;
use crate::base::problem::{Code, Problem};
use crate::base::{clock, secret, text};
use crate::identity::exchange::AccessToken;
use crate::ledger::Grant;
use crate::rules::Blame;
use crate::telemetry::{CallSpan, Metrics};
use crate::wire::http1::{Inbound, asks_for_websocket};
use crate::wire::upstream::Seen;

/// What nginx, too, records for a call that ended with no answer.
const UNANSWERED: StatusCode = match StatusCode::from_u16(499) {
    Ok(status) => status,
    Err(_) => unreachable!(),
};

/// Completes when dropped, so that a call cut by the drain is recorded too.
pub struct Record<'a> {
    proxy: &'a Proxy,
    started: Instant,
    method_label: &'static str,
    status: Option<StatusCode>,
    /// With its own status, which a tool's denial hides from the app behind a 200.
    error: Option<(Code, StatusCode)>,
    is_rule_blamed: bool,
    was_observed: bool,
    pub was_sent: bool,
    /// These two are there only if something records them.
    line: Option<Box<Line<'a>>>,
    span: Option<Box<CallSpan>>,
}

/// What a call's audit line and its debug line are made of.
struct Line<'a> {
    id: Id,
    request: Option<(Method, Uri)>,
    is_websocket: bool,
    trace_id: Option<String>,
    token: Option<Arc<AccessToken>>,
    named: Option<Named>,
    grant: Option<Arc<Grant>>,
    blamed: Option<Blame>,
    observed: Option<Blame>,
    receipt: Option<Receipt<'a>>,
}

impl<'a> Record<'a> {
    /// `app` is `None` if its head could not be read.
    pub fn start(proxy: &'a Proxy, app: Option<&Inbound>) -> Self {
        let (recorders, request) = (&proxy.recorders, app.map(Inbound::request));
        recorders.metrics.requests_in_flight.inc();
        let span = (recorders.tracer.as_ref().zip(request))
            .map(|(tracer, head)| Box::new(tracer.start_call(head)));
        let is_written = recorders.audit.is_some() || tracing::enabled!(tracing::Level::DEBUG);
        let line = is_written.then(|| {
            let audited = app.filter(|_| recorders.audit.is_some());
            Box::new(Line {
                id: Id::next(),
                request: request.map(|head| (head.method.clone(), head.uri.clone())),
                is_websocket: request.is_some_and(|head| asks_for_websocket(head)),
                trace_id: match &span {
                    Some(span) => Some(span.context().trace_id().to_string()),
                    None => request.and_then(|head| trace_id(head.headers.get("traceparent")?)),
                },
                token: None,
                named: None,
                grant: None,
                blamed: None,
                observed: None,
                receipt: audited.and_then(|app| {
                    Receipt::new(&proxy.audit, app.request(), app.body_length() != Some(0))
                }),
            })
        });
        Self {
            proxy,
            started: Instant::now(),
            method_label: request.map_or("other", |request| Metrics::method_label(&request.method)),
            status: None,
            error: None,
            is_rule_blamed: false,
            was_observed: false,
            was_sent: false,
            line,
            span,
        }
    }

    pub fn span(&self) -> Option<&SpanContext> {
        self.span.as_deref().map(CallSpan::context)
    }

    pub fn traceparent(&self) -> Option<HeaderValue> {
        self.span.as_deref()?.traceparent()
    }

    /// Only with the audit trail on, since it is there to find the call's line by.
    pub fn request_id(&self) -> Option<HeaderValue> {
        self.proxy.recorders.audit.as_ref()?;
        let mut id = String::with_capacity(40);
        write!(id, "{}", self.line.as_ref()?.id).ok()?;
        id.try_into().ok()
    }

    pub fn receipt(&mut self) -> Option<&mut Receipt<'a>> {
        self.line.as_mut()?.receipt.as_mut()
    }

    pub fn see(&mut self, seen: Seen<'_>) {
        if let Some(receipt) = self.receipt() {
            receipt.see(seen);
        }
    }

    pub fn use_token(&mut self, token: &Arc<AccessToken>) {
        if let Some(line) = &mut self.line {
            line.token = Some(token.clone());
        }
    }

    pub fn forget_token(&mut self) {
        if let Some(line) = &mut self.line {
            line.token = None;
        }
    }

    pub fn use_grant(&mut self, grant: &Arc<Grant>) {
        if let Some(line) = &mut self.line {
            line.grant = Some(grant.clone());
        }
    }

    /// Whether a line will be written that would name nobody.
    pub fn lacks_subject(&self) -> bool {
        (self.line.as_ref()).is_some_and(|line| line.token.is_none() && line.named.is_none())
    }

    pub fn name(&mut self, named: Option<Named>) {
        if let Some(grant) = named.as_ref().and_then(|named| named.grant.as_ref()) {
            self.use_grant(grant);
        }
        if let Some(line) = &mut self.line {
            line.named = named;
        }
    }

    pub fn blame(&mut self, blame: Blame) {
        self.is_rule_blamed = blame.rule != blame.layer;
        if let Some(line) = &mut self.line {
            line.blamed = Some(blame);
        }
    }

    /// Whether `problem` is that a rule or a limit kept the call from being sent.
    pub fn is_denied_by_rule(&self, problem: &Problem) -> bool {
        self.is_rule_blamed
            && !self.was_sent
            && matches!(
                problem.status,
                StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS
            )
    }

    /// The call would have been refused with `problem`, but the layer only observes.
    pub fn observe(&mut self, blame: Blame, problem: &Problem) {
        if std::mem::replace(&mut self.was_observed, true) {
            return;
        }
        self.proxy.recorders.metrics.policy_observed.inc();
        if self.proxy.policy_log_rate.lock().try_spend() {
            let (code, would_deny) = (problem.code.name(), text::printable(&blame.rule));
            tracing::warn!(
                code,
                layer = blame.layer,
                would_deny,
                "a call went ahead, but an observed rule would deny it: {}",
                problem.cause
            );
        }
        if let Some(line) = &mut self.line {
            line.observed = Some(blame);
        }
    }

    pub fn is_answered(&self) -> bool {
        self.status.is_some()
    }

    /// Whether its reply is one of plain HTTP, whatever it asked for.
    pub fn has_plain_reply(&self) -> bool {
        (self.status).is_some_and(|status| status != StatusCode::SWITCHING_PROTOCOLS)
    }

    pub fn answer(&mut self, status: StatusCode) {
        let metrics = &self.proxy.recorders.metrics;
        let counted_as = match self.error {
            Some((_, refusal)) if status.is_success() => refusal,
            _ => status,
        };
        metrics
            .requests
            .with_label_values(&[self.method_label, counted_as.as_str()])
            .inc();
        metrics
            .request_duration
            .observe(self.started.elapsed().as_secs_f64());
        self.status = Some(status);
    }

    pub fn note(&mut self, problem: &Problem) {
        let code = problem.code.name();
        self.proxy
            .recorders
            .metrics
            .errors
            .with_label_values(&[code])
            .inc();
        self.error = Some((problem.code, problem.status));
        if self.proxy.log_rate.lock().try_spend() {
            tracing::warn!(code, "a call failed: {problem}");
        }
    }

    /// Records an answer of the proxy's own, and gives it the call's id.
    pub fn stamp(&mut self, mut response: Response<String>) -> Response<String> {
        self.answer(response.status());
        response
            .headers_mut()
            .extend(self.request_id().map(|id| (REQUEST_ID, id)));
        response
    }

    fn code(&self) -> Option<Code> {
        self.error.map(|(code, _)| code)
    }

    fn write(&self, line: Line<'_>, status: StatusCode) {
        let method = (line.request.as_ref()).map(|(method, _)| secret::mask(method.as_str()));
        let method = method.as_deref();
        let path = line
            .request
            .as_ref()
            .map(|(_, uri)| secret::mask(uri.path()));
        tracing::debug!(
            method,
            path = path.as_deref().map(text::printable),
            status = status.as_u16(),
            "call"
        );
        let Some(audit) = &self.proxy.recorders.audit else {
            return;
        };
        let (token, named) = (line.token.as_deref(), line.named.as_ref());
        let was_cut = self.was_sent || (status == UNANSWERED && token.is_some());
        let receipt = line
            .receipt
            .map(|receipt| receipt.finish(token.map(|token| &token.bearer), was_cut));
        let named_subject = named.map(|named| secret::mask(&named.subject));
        let [rule, would_deny] = [&line.blamed, &line.observed]
            .map(|blame| blame.as_ref().map(|blame| secret::mask(&blame.rule)));
        let blame = line.blamed.as_ref().or(line.observed.as_ref());
        audit.record_call(&CallLine {
            time: Time(clock::wall()),
            request_id: line.id,
            exchange_id: token.map(|token| token.exchange_id),
            subject: token.map_or(named_subject.as_deref(), |token| token.subject.as_deref()),
            subject_verified: named
                .filter(|named| token.is_none() && !named.is_verified)
                .map(|_| false),
            method,
            path: path.as_deref(),
            websocket: line.is_websocket.then_some(true),
            status: status.as_u16(),
            decision: match (token, self.code()) {
                (_, Some(Code::PolicyDenied)) if !self.was_sent => "denied",
                (Some(_), _) => "allowed",
                (None, Some(Code::LimitReached)) => "denied",
                (None, None) if status.is_success() => "allowed",
                (None, _) => "refused",
            },
            error: self.code().map(Code::name),
            duration_ms: self.started.elapsed().as_millis() as u64,
            grant_id: line.grant.as_ref().map(|grant| grant.id),
            label: line.grant.as_ref().and_then(|grant| grant.label.as_deref()),
            trace_id: line.trace_id.as_deref(),
            rule: rule.as_deref(),
            would_deny: would_deny.as_deref(),
            layer: blame.map(|blame| &*blame.layer),
            field: blame.and_then(|blame| blame.field.as_deref()),
            arguments: receipt.as_ref().map(|(arguments, _)| Fields(arguments)),
            results: receipt
                .as_ref()
                .and_then(|(_, results)| results.as_deref().map(Fields)),
        });
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        if !self.is_answered() {
            self.answer(UNANSWERED);
        }
        let status = self.status.unwrap_or(UNANSWERED);
        self.proxy.recorders.metrics.requests_in_flight.dec();
        let code = self.code();
        if let Some(span) = &mut self.span {
            span.record(status, code);
        }
        if let Some(line) = self.line.take() {
            self.write(*line, status);
        }
    }
}

/// From `00-TRACE-SPAN-FLAGS`.
fn trace_id(traceparent: &HeaderValue) -> Option<String> {
    let parts: Vec<&str> = traceparent.to_str().ok()?.trim().splitn(5, '-').collect();
    let is_hex = |part: &str| {
        part.bytes()
            .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_valid = parts.len() >= 4
        && parts
            .iter()
            .zip([2, 32, 16, 2])
            .all(|(part, length)| part.len() == length && is_hex(part));
    (is_valid && parts[1].contains(|digit| digit != '0')).then(|| parts[1].to_owned())
}
