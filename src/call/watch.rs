//! Keeps an eye on a call while it is on the wire: cuts it when it must, and fills its receipt.

use http::HeaderValue;

use super::admission::Admission;
use super::record::Record;
use crate::base::problem::Problem;
use crate::base::secret::Bearer;
use crate::identity::exchange::AccessToken;
use crate::wire::upstream::{Overseer, Request, Seen};

pub struct Watch<'w, 'a, 'r> {
    pub admission: &'w mut Admission<'a>,
    pub record: &'w mut Record<'r>,
    pub token: &'w AccessToken,
}

impl Overseer for Watch<'_, '_, '_> {
    fn bearer(&self) -> &Bearer {
        &self.token.bearer
    }

    fn is_outdated(&self) -> bool {
        self.admission.is_outdated() || !self.token.is_usable()
    }

    fn is_due(&self, is_uploading: bool) -> bool {
        self.admission.is_due(is_uploading)
    }

    fn review(&mut self, request: &Request<'_>) -> Result<(), Problem> {
        self.admission.review(request, self.token, self.record)
    }

    fn see(&mut self, seen: Seen<'_>) -> Result<(), Problem> {
        let is_input_whole = matches!(seen, Seen::RequestEnd);
        self.record.see(seen);
        match is_input_whole {
            true => self.record.require_plain_input(),
            false => Ok(()),
        }
    }

    async fn settle(&mut self) {
        self.record.see(Seen::ReplyEnd);
        self.record.settle(true).await;
    }

    fn traceparent(&self) -> Option<HeaderValue> {
        self.record.traceparent()
    }

    fn request_id(&self) -> Option<HeaderValue> {
        self.record.request_id()
    }
}
