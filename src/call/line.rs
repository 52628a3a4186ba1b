//! A call's two lines in the trail: `start` before it is sent, and `request` when it has ended.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::caller::Named;
use super::reading::MAX_VALUE_CHARS;
use super::receipt::Receipt;
use crate::audit::{Audit, Capped, Ending, Event, Id, Request, Time};
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Lease, Use};
use crate::config::AuditSettings;
use crate::identity::exchange::AccessToken;
use crate::ledger::Grant;
use crate::rules::Blame;
use crate::telemetry;
use crate::wire::http1::{Inbound, asks_for_websocket};

/// What a `request` line has beyond its `start`, with its results left aside.
const ENDING_BYTES: usize = 256;

pub struct Line<'a> {
    audit: &'a Audit,
    settings: &'a AuditSettings,
    pub id: Id,
    method: Option<Capped>,
    path: Option<Capped>,
    is_websocket: bool,
    trace_id: Option<String>,
    pub receipt: Option<Receipt<'a>>,
    /// From its start on, for both lines.
    room: Option<Lease>,
}

/// What has been learnt of a call so far.
#[derive(Default)]
pub struct Facts {
    pub token: Option<Arc<AccessToken>>,
    pub named: Option<Named>,
    pub grant: Option<Arc<Grant>>,
    pub blamed: Option<Box<Blame>>,
    pub observed: Option<Box<Blame>>,
    /// How often it may have reached the upstream.
    pub tries: u32,
    /// With its own status, which a tool's denial hides from the app behind a 200.
    pub error: Option<(Code, StatusCode)>,
}

impl<'a> Line<'a> {
    /// `app` is `None` if its head could not be read.
    pub fn new(
        audit: &'a Audit,
        settings: &'a AuditSettings,
        app: Option<&Inbound>,
        trace_id: Option<String>,
    ) -> Self {
        let head = app.map(Inbound::request);
        let has_body = app.is_some_and(|app| app.body_length() != Some(0));
        Self {
            audit,
            settings,
            id: Id::next(),
            method: head.map(|head| Capped::name(head.method.as_str())),
            path: head.map(|head| Capped::text(head.uri.path())),
            is_websocket: head.is_some_and(|head| asks_for_websocket(head)),
            trace_id: trace_id.or_else(|| telemetry::trace_id(&head?.headers)),
            receipt: head.and_then(|head| Receipt::new(settings, head, has_body)),
            room: None,
        }
    }

    /// Returns once the system has the line. It must not be cancelled while the trail is slow, since
    /// only the waiting calls bound what is queued.
    pub async fn start(&mut self, facts: &Facts, holder: Holder) -> Result<(), Problem> {
        self.require_plain_input(facts)?;
        if !self.settings.required || self.room.is_some() {
            return Ok(());
        }
        self.audit.trouble().map_or(Ok(()), Err)?;
        let knows_input = (self.receipt.as_ref()).is_some_and(|receipt| !receipt.input.is_open());
        let line = Event::Start(self.request(facts, knows_input)).to_line();
        let bytes = 2 * line.len() + ENDING_BYTES + self.settings.results.len() * MAX_VALUE_CHARS;
        let room = Lease::take(Use::Trail, holder, bytes);
        self.room = Some(room.ok_or_else(|| Problem::no_room(Use::Trail))?);
        let unpaid = Lease::empty(Use::Trail, holder);
        self.audit.write_now(&line, unpaid).await
    }

    /// Under a grant, no RPC may run that the trail could not tell of.
    pub fn require_plain_input(&self, facts: &Facts) -> Result<(), Problem> {
        let receipt = self.receipt.as_ref().filter(|_| facts.grant.is_some());
        receipt.map_or(Ok(()), Receipt::require_plain_input)
    }

    pub fn end(mut self, facts: &Facts, status: StatusCode, duration: Duration, holder: Holder) {
        let (room, was_sent) = (self.room.take(), facts.tries > 0);
        let (token, error) = (facts.token.as_deref(), facts.error.map(|(code, _)| code));
        let bearer = token.map(|token| &token.bearer);
        let blame = facts.blamed.as_ref().or(facts.observed.as_ref());
        let rule = |blame: &Blame| Capped::text(&blame.rule);
        let is_claimed = (facts.named.as_ref()).is_some_and(|named| !named.is_verified);
        let ending = Ending {
            exchange_id: token.map(|token| token.exchange_id),
            status: status.as_u16(),
            decision: match (token, error) {
                (_, Some(Code::PolicyDenied)) if !was_sent => "denied",
                (Some(_), _) => "allowed",
                (None, Some(Code::LimitReached)) => "denied",
                (None, None) if status.is_success() => "allowed",
                (None, _) => "refused",
            },
            error: error.map(Code::name),
            duration_ms: duration.as_millis() as u64,
            subject_verified: (is_claimed && token.is_none()).then_some(false),
            replayed: (facts.tries > 1).then_some(true),
            trace_id: self.trace_id.as_deref(),
            rule: facts.blamed.as_deref().map(rule),
            would_deny: facts.observed.as_deref().map(rule),
            layer: blame.map(|blame| Capped::text(&blame.layer)),
            field: blame.and_then(|blame| blame.field.as_deref()),
            results: (self.receipt.as_ref()).and_then(|receipt| receipt.results(bearer, was_sent)),
        };
        let request = self.request(facts, true);
        let line = Event::Request { request, ending }.to_line();
        let purpose = if was_sent { Use::Trail } else { Use::Refusals };
        let room = room.or_else(|| Lease::take(purpose, holder, line.len()));
        self.audit.write(&line, room);
    }

    fn request<'r>(&'r self, facts: &'r Facts, with_arguments: bool) -> Request<'r> {
        let (token, grant) = (facts.token.as_deref(), facts.grant.as_deref());
        let named = || Some(Capped::name(&facts.named.as_ref()?.subject));
        let receipt = self.receipt.as_ref().filter(|_| with_arguments);
        Request {
            time: Time::now(),
            request_id: self.id,
            subject: token.map_or_else(named, |token| token.subject.clone().map(Capped)),
            method: self.method.as_ref(),
            path: self.path.as_ref(),
            websocket: self.is_websocket.then_some(true),
            grant: grant.map(Grant::in_the_trail),
            arguments: receipt.map(|receipt| receipt.arguments(token.map(|token| &token.bearer))),
        }
    }
}
