//! The one place that counts, logs, audits and traces a call.

use std::time::Instant;

use http::{HeaderValue, Method, Response, StatusCode, Uri};
use opentelemetry::trace::SpanContext;

use super::caller::Named;
use super::line::{Facts, Line};
use super::memos::Memos;
use super::proxy::Proxy;
use super::receipt::Receipt;
use crate::base::headers::REQUEST_ID;
use crate::base::problem::Problem;
use crate::base::shares::{Holder, Use};
use crate::base::text::printable;
use crate::rules::Blame;
use crate::telemetry::{Metrics, Span};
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
    pub status: Option<StatusCode>,
    pub facts: Facts,
    /// Until the call is settled.
    pub memos: Option<Box<Memos>>,
    /// These three are there only if something records them.
    pub line: Option<Box<Line<'a>>>,
    pub span: Option<Box<Span>>,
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
            facts: Facts::default(),
            memos: None,
            line,
            span,
            logged: logged.map(|head| (head.method.clone(), head.uri.clone()).into()),
        }
    }

    pub fn span(&self) -> Option<&SpanContext> {
        self.span.as_deref().map(Span::context)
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
        (self.memos.as_ref()).is_some_and(|memos| memos.reading.is_open())
            || (self.receipt()).is_some_and(|receipt| receipt.awaits_output())
    }

    /// Tells the ledger what came of the call.
    pub async fn settle(&mut self, was_sent: bool) {
        let Some(memos) = self.memos.take() else {
            return;
        };
        let ledger = &self.proxy.callers.ledger;
        let settlement = memos.settlement(was_sent);
        if !ledger.settle(&memos.grant, settlement).await {
            self.proxy.recorders.metrics.held_to_share(Use::Values);
        }
    }

    pub fn name(&mut self, named: Option<Named>) {
        let grant = named.as_ref().and_then(|named| named.grant.clone());
        self.facts.grant = grant.or(self.facts.grant.take());
        self.facts.named = named;
    }

    /// The call would have been refused with `problem`, but the layer only observes.
    pub fn observe(&mut self, blame: Blame, problem: &Problem) {
        if self.facts.observed.is_some() {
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
        self.facts.observed = Some(blame.into());
    }

    pub fn answer(&mut self, status: StatusCode) {
        let metrics = &self.proxy.recorders.metrics;
        let counted_as = match self.facts.error {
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
        self.facts.error = Some((problem.code, problem.status));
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
        if self.status.is_none() {
            self.answer(UNANSWERED);
        }
        self.proxy.recorders.metrics.requests_in_flight.dec();
        let status = self.status.unwrap_or(UNANSWERED);
        if let Some(span) = &mut self.span {
            span.end_call(status, self.facts.error.map(|(code, _)| code));
        }
        tracing::debug!(
            method = (self.logged.as_ref()).map(|call| printable(call.0.as_str())),
            path = (self.logged.as_ref()).map(|call| printable(call.1.path())),
            status = status.as_u16(),
            "call"
        );
        if let Some(line) = self.line.take() {
            line.end(&self.facts, status, self.started.elapsed(), self.holder);
        }
    }
}
