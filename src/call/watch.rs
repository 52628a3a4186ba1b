//! Keeps an eye on a call while it is on the wire: cuts it when it must, and fills its receipt.

use http::HeaderValue;

use super::admission::Admission;
use super::record::Record;
use crate::base::problem::Problem;
use crate::base::secret::Bearer;
use crate::identity::exchange::AccessToken;
use crate::ledger::Ended;
use crate::wire::upstream::{Overseer, Request, Seen};

pub struct Watch<'w, 'a, 'r> {
    pub admission: &'w mut Admission<'a>,
    pub record: &'w mut Record<'r>,
    pub token: &'w AccessToken,
}

impl Watch<'_, '_, '_> {
    /// An expiry cuts only a call that is still sending. A revocation cuts any.
    fn cut(&self, is_uploading: bool) -> Option<Ended> {
        let term = (self.admission.term()).filter(|term| term.is_cut() || is_uploading)?;
        term.check().err()
    }
}

impl Overseer for Watch<'_, '_, '_> {
    fn bearer(&self) -> &Bearer {
        &self.token.bearer
    }

    fn is_outdated(&self) -> bool {
        self.admission.is_outdated() || !self.token.is_usable()
    }

    fn is_due(&self, is_uploading: bool) -> bool {
        let policy = &self.admission.proxy.policy;
        self.admission.generation != policy.generation() || self.cut(is_uploading).is_some()
    }

    fn review(&mut self, request: &Request<'_>) -> Result<(), Problem> {
        if let Some(ended) = self.cut(!request.app.is_body_whole()) {
            return Err(ended.into());
        }
        let admission = &mut *self.admission;
        admission.generation = admission.proxy.policy.generation();
        let policy = admission.proxy.policy.current();
        let (layers, subject) = (admission.caller.layers(&policy), &self.token.subject);
        (admission.case).judge(layers, subject.as_deref(), request, None, self.record)?;
        Ok(())
    }

    fn see(&mut self, seen: Seen<'_>) -> Result<(), Problem> {
        self.record.see(seen);
        match (seen, &self.record.line) {
            (Seen::RequestEnd, Some(line)) => line.require_plain_input(&self.record.facts),
            _ => Ok(()),
        }
    }

    async fn settle(&mut self) {
        self.record.see(Seen::ReplyEnd);
        self.record.settle(true).await;
    }

    fn traceparent(&self) -> Option<HeaderValue> {
        self.record.span.as_ref()?.traceparent()
    }

    fn request_id(&self) -> Option<HeaderValue> {
        self.record.request_id()
    }
}
