//! The one place that counts, logs, audits and traces a call.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, Method, Response, StatusCode, Uri};
use opentelemetry::trace::SpanContext;

use super::caller::Named;
use super::line::{Line, Outcome};
use super::memos::Memos;
use super::proxy::Proxy;
use super::receipt::Receipt;
use crate::base::headers::REQUEST_ID;
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Use};
use crate::base::text::printable;
use crate::identity::exchange::AccessToken;
use crate::ledger::Grant;
use crate::rules::Blame;
use crate::telemetry::{CallSpan, Metrics};
use crate::wire::http1::Inbound;
use crate::wire::upstream::Seen;

/// What nginx, too, records for a call that ended with no answer.
const UNANSWERED: StatusCode = match StatusCode::from_u16(499) {
    Ok(status) => status,
    Err(_) => unreachable!(),
};

/// Completes when dropped, so that a call cut by the drain is recorded too.
pub struct Record<'a> {
    proxy: &'a Proxy,
    /// Who pays for its lines.
    pub holder: Holder,
    started: Instant,
    method_label: &'static str,
    status: Option<StatusCode>,
    /// With its own status, which a tool's denial hides from the app behind a 200.
    error: Option<(Code, StatusCode)>,
    is_rule_blamed: bool,
    was_observed: bool,
    /// How often it may have reached the upstream.
    pub tries: u32,
    /// Until the call is settled.
    pub memos: Option<Box<Memos>>,
    /// These three are there only if something records them.
    pub line: Option<Box<Line<'a>>>,
    span: Option<Box<CallSpan>>,
    logged: Option<Box<(Method, Uri)>>,
}

impl<'a> Record<'a> {
    /// `app` is `None` if its head could not be read.
    pub fn start(proxy: &'a Proxy, app: Option<&Inbound>) -> Self {
        let (recorders, head) = (&proxy.recorders, app.map(Inbound::request));
        recorders.metrics.requests_in_flight.inc();
        let span = (recorders.tracer.as_ref().zip(head))
            .map(|(tracer, head)| Box::new(tracer.start_call(head)));
        let line = recorders.audit.as_ref().map(|audit| {
            let trace_id = (span.as_ref()).map(|span| span.context().trace_id().to_string());
            Box::new(Line::new(audit, &proxy.settings.audit, app, trace_id))
        });
        let logged = head.filter(|_| tracing::enabled!(tracing::Level::DEBUG));
        Self {
            proxy,
            holder: Holder::UNKNOWN,
            started: Instant::now(),
            method_label: head.map_or("other", |head| Metrics::method_label(&head.method)),
            status: None,
            error: None,
            is_rule_blamed: false,
            was_observed: false,
            tries: 0,
            memos: None,
            line,
            span,
            logged: logged.map(|head| (head.method.clone(), head.uri.clone()).into()),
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
        self.line.as_ref()?.id.to_string().try_into().ok()
    }

    pub fn receipt(&mut self) -> Option<&mut Receipt<'a>> {
        self.line.as_mut()?.receipt.as_mut()
    }

    pub fn see(&mut self, seen: Seen<'_>) {
        let holder = self.holder;
        if let Some(receipt) = self.receipt() {
            receipt.see(seen, holder);
        }
        if let Some(memos) = &mut self.memos {
            memos.see(seen);
        }
    }

    /// Whether the trail or a grant wants anything more of the reply.
    pub fn awaits_reply(&mut self) -> bool {
        (self.memos.as_ref()).is_some_and(|memos| memos.is_open())
            || (self.receipt()).is_some_and(|receipt| receipt.awaits_output())
    }

    /// Tells the ledger what came of the call.
    pub async fn settle(&mut self, was_sent: bool) {
        let Some(memos) = self.memos.take() else {
            return;
        };
        let ledger = &self.proxy.callers.ledger;
        if !ledger
            .settle(&memos.grant, memos.settlement(was_sent))
            .await
        {
            self.proxy.recorders.metrics.held_to_share(Use::Values);
        }
    }

    /// Under a grant, no RPC may run that the trail could not tell of.
    pub fn require_plain_input(&self) -> Result<(), Problem> {
        let line = self.line.as_ref().filter(|line| line.grant.is_some());
        let receipt = line.and_then(|line| line.receipt.as_ref());
        receipt.map_or(Ok(()), Receipt::require_plain_input)
    }

    pub fn use_token(&mut self, token: Option<&Arc<AccessToken>>) {
        if let Some(line) = &mut self.line {
            line.token = token.cloned();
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
        self.is_rule_blamed && self.tries == 0 && matches!(problem.status.as_u16(), 403 | 429)
    }

    /// The call would have been refused with `problem`, but the layer only observes.
    pub fn observe(&mut self, blame: Blame, problem: &Problem) {
        if std::mem::replace(&mut self.was_observed, true) {
            return;
        }
        self.proxy.recorders.metrics.policy_observed.inc();
        if self.proxy.policy_log_rate.lock().try_spend() {
            let (code, would_deny) = (problem.code.name(), printable(&blame.rule));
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
        let labels = [self.method_label, counted_as.as_str()];
        metrics.requests.with_label_values(&labels).inc();
        (metrics.request_duration).observe(self.started.elapsed().as_secs_f64());
        self.status = Some(status);
    }

    pub fn note(&mut self, problem: &Problem) {
        let (code, metrics) = (problem.code.name(), &self.proxy.recorders.metrics);
        metrics.errors.with_label_values(&[code]).inc();
        if let Some(lacking) = problem.lacking {
            metrics.held_to_share(lacking);
        }
        self.error = Some((problem.code, problem.status));
        if self.proxy.log_rate.lock().try_spend() {
            tracing::warn!(code, "a call failed: {problem}");
        }
    }

    /// Records an answer of the proxy's own, and gives it the call's id.
    pub fn stamp(&mut self, mut response: Response<String>) -> Response<String> {
        self.answer(response.status());
        let id = self.request_id().map(|id| (REQUEST_ID, id));
        response.headers_mut().extend(id);
        response
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        if !self.is_answered() {
            self.answer(UNANSWERED);
        }
        self.proxy.recorders.metrics.requests_in_flight.dec();
        let status = self.status.unwrap_or(UNANSWERED);
        let error = self.error.map(|(code, _)| code);
        if let Some(span) = &mut self.span {
            span.record(status, error);
        }
        tracing::debug!(
            method = (self.logged.as_ref()).map(|call| printable(call.0.as_str())),
            path = (self.logged.as_ref()).map(|call| printable(call.1.path())),
            status = status.as_u16(),
            "call"
        );
        if let Some(line) = self.line.take() {
            let outcome = Outcome {
                status,
                error,
                tries: self.tries,
                duration_ms: self.started.elapsed().as_millis() as u64,
            };
            line.end(outcome, self.holder);
        }
    }
}
