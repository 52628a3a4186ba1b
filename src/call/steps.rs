//! One call, step by step: guard, caller, judge, charge, send, reply, record.

use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};
use tokio::time::{Instant, timeout};

use super::admission::{Admission, deny_anyway};
use super::caller::Named;
use super::own::Endpoint;
use super::proxy::Proxy;
use super::reading::ask_for_readable_reply;
use super::record::Record;
use super::watch::Watch;
use super::{errors, mcp};
use crate::audit::{Capped, Event, Time};
use crate::base::problem::{Code, Problem};
use crate::base::shares::Use;
use crate::identity::exchange::{AccessToken, Standing};
use crate::identity::{Brought, Route};
use crate::rules::{self, body::Envelope};
use crate::telemetry::HeldBack;
use crate::wire::http1::{Inbound, asks_for_websocket};
use crate::wire::upstream::{Failure, Overseer, Reply, Request, Seen, TRIAL_PATH};

/// A call waits this long for a body that is sent apart from its head, so that its line can say
/// what it was about.
const WAIT_FOR_SHORT_BODY: Duration = Duration::from_millis(20);
const MAX_SHORT_BODY: usize = 64 * 1024;
const FOLLOW_FOR: Duration = Duration::from_secs(30);
/// An MCP client needs its request's id back, which may come behind all of a tool's arguments.
const WAIT_FOR_MCP_BODY: Duration = Duration::from_secs(2);
const MAX_DENIED_MCP_BODY: usize = 1024 * 1024;

struct Call<'a> {
    proxy: &'a Proxy,
    request: Request<'a>,
    record: Record<'a>,
    /// If the proxy answers it itself.
    endpoint: Option<Endpoint>,
    /// A try that was cut short on the app's side, and whose reply may still come.
    unsettled: Option<Reply>,
}

struct Answered {
    reply: Reply,
    token: Arc<AccessToken>,
}

pub async fn serve(proxy: &Proxy, app: &mut Inbound) {
    let mut call = Call {
        proxy,
        record: Record::start(proxy, Some(app)),
        endpoint: Endpoint::at(app.request().uri.path()),
        request: Request::new(app),
        unsettled: None,
    };
    if let Err(failure) = call.run().await {
        Box::pin(call.fail(failure)).await;
        Box::pin(call.follow()).await;
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.record.facts.tries = self.request.tries;
        self.record.holder = self.request.app.seat.holder();
    }
}

impl Call<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        let (proxy, head) = (self.proxy, self.request.head());
        proxy.guard.check(head)?;
        if let Some(endpoint) = self.endpoint {
            let answer = endpoint.answer(proxy, &mut self.request, &mut self.record);
            let response = Box::pin(answer).await?;
            self.respond(response);
            return Ok(());
        }
        let (span, seat) = (self.record.span(), &self.request.app.seat);
        let caller = proxy.callers.identify(&head.headers, span, seat);
        let caller = caller.await.map_err(|problem| {
            deny_anyway(&proxy.policy.current(), head, problem, &mut self.record)
        })?;
        self.record.facts.grant = caller.grant().map(|open| open.grant.clone());
        let admission = &mut Admission::new(proxy, &caller);
        let mut answered = self.send(admission).await?;
        if answered.reply.status() == StatusCode::UNAUTHORIZED {
            answered = Box::pin(self.replay(admission, answered)).await?;
        }
        self.reply(admission, answered).await
    }

    /// A call that has not left costs nothing, and starts over if anything has changed meanwhile.
    async fn send(&mut self, admission: &mut Admission<'_>) -> Result<Answered, Failure> {
        loop {
            let token = admission.admit(&mut self.request, &mut self.record).await?;
            self.record.facts.token = Some(token.clone());
            let sent = self.announce_and_send(admission, &token).await;
            if !self.request.was_sent() {
                admission.refund().await;
                self.record.settle(false).await;
            }
            match sent? {
                Some(reply) => return Ok(Answered { reply, token }),
                None if !self.request.was_sent() => self.record.facts.token = None,
                None => {}
            }
        }
    }

    async fn announce_and_send(
        &mut self,
        admission: &mut Admission<'_>,
        token: &AccessToken,
    ) -> Result<Option<Reply>, Failure> {
        if self.record.awaits_reply() {
            ask_for_readable_reply(self.request.app.request_mut(), self.record.memos.is_some());
        }
        if self.record.line.is_some() {
            let announced = Box::pin(self.announce()).await;
            announced.inspect_err(|_| self.record.facts.token = None)?;
        }
        let mut watch = Watch {
            admission,
            record: &mut self.record,
            token,
        };
        let upstream = &self.proxy.upstream;
        (upstream.send(&mut self.request, &mut watch, &mut self.unsettled)).await
    }

    /// No call leaves before the trail has its `start`.
    async fn announce(&mut self) -> Result<(), Problem> {
        self.record.holder = self.request.app.seat.holder();
        self.read_short_input().await;
        match &mut self.record.line {
            Some(line) => line.start(&self.record.facts, self.record.holder).await,
            _ => Ok(()),
        }
    }

    async fn read_short_input(&mut self) {
        let is_awaited = (self.record.receipt()).is_some_and(|receipt| receipt.input.is_open());
        if is_awaited && !self.request.was_sent() && !self.request.awaits_continue() {
            let read = (self.request).read_whole(Use::Copies, MAX_SHORT_BODY, WAIT_FOR_SHORT_BODY);
            _ = read.await;
            self.see_whole_input();
        }
    }

    fn see_whole_input(&mut self) {
        if let Some(body) = self.request.whole_body() {
            self.record.see(Seen::Request(0, body));
            self.record.see(Seen::RequestEnd);
        }
    }

    /// Gives back `refused` if the call can't be sent again. Unless the token is known to be good,
    /// it is renewed even then, so that the app's own retry works.
    async fn replay(
        &mut self,
        admission: &mut Admission<'_>,
        refused: Answered,
    ) -> Result<Answered, Failure> {
        let (head, token) = (self.request.head(), &refused.token);
        // oRPC lets a procedure answer 401 after it has had its effect.
        let may_have_run =
            rules::envelope(head.uri.path()) == Envelope::Rpc && !self.request.only_reads();
        let mut can_replay =
            self.proxy.settings.upstream.replay && self.request.can_be_sent_again();
        if can_replay && may_have_run {
            let probe = probe(self.proxy, token);
            can_replay = match token.probes.standing(probe).await {
                Standing::Taken => return Ok(refused),
                // One that has run out since the call left was good for long enough to run it.
                Standing::Refused => token.born.age() < token.life,
                Standing::Unknown => false,
            };
        }
        let route = Route::new(&head.method, head.uri.path(), can_replay);
        let refused_at = Instant::now();
        let Some(newer) = admission.caller.replacement(token, route).await else {
            return Ok(refused);
        };
        if !can_replay {
            admission.keep_with_grant(&newer).await;
            return Ok(refused);
        }
        drop(refused);
        self.proxy.recorders.metrics.replays.inc();
        let answered = self.send(admission).await?;
        // A token from before the first 401 may have been revoked with the first, and proves nothing.
        if !may_have_run
            && answered.reply.status() == StatusCode::UNAUTHORIZED
            && answered.token.born.monotonic >= refused_at
        {
            admission.caller.mute(route);
        }
        Ok(answered)
    }

    async fn reply(
        &mut self,
        admission: &mut Admission<'_>,
        answered: Answered,
    ) -> Result<(), Failure> {
        let Answered { reply, token } = answered;
        if asks_for_websocket(self.request.head()) && admission.is_confined() {
            require_upgrade(reply.status())?;
        }
        self.close_if_last();
        self.record.answer(reply.status());
        let (request, upstream) = (&mut self.request, &self.proxy.upstream);
        let mut watch = Watch {
            admission,
            record: &mut self.record,
            token: &token,
        };
        (upstream.relay(reply, request, &mut watch, &mut self.unsettled)).await?;
        // The end of the reply may wait long for its reader, and can still be cut.
        request.app.seat.stand_down();
        while let Some(flush) = request.app.flush() {
            tokio::select! {
                biased;
                () = watch.alarm(false) => watch.review(request)?,
                flushed = flush => flushed.or(Err(Failure::AppLeft))?,
            }
        }
        Ok(())
    }

    /// A call that was sent whole may run whatever became of its caller, so its results are wanted.
    async fn follow(&mut self) {
        let unsettled = self.unsettled.take().filter(Reply::was_sent_whole);
        let Some(mut reply) = unsettled.filter(|_| self.record.awaits_reply()) else {
            return;
        };
        self.request.app.hang_up().await;
        self.request.app.seat.pace_itself(reply.is_multiplexed());
        let followed = async {
            while self.record.awaits_reply() && reply.follow(|seen| self.record.see(seen)).await {
                if !reply.is_multiplexed() {
                    self.request.app.seat.breathe().await;
                }
            }
        };
        _ = timeout(FOLLOW_FOR, followed).await;
        self.record.settle(true).await;
    }

    /// The one place that answers a call's errors.
    async fn fail(&mut self, failure: Failure) {
        self.complete_record(&failure).await;
        let Failure::Problem(problem) = failure else {
            return self.request.app.close_after_this_call();
        };
        self.record.note(&problem);
        if let Some(lacking) = problem.lacking {
            self.note_held_back(lacking).await;
        }
        match self.endpoint {
            // Too late for words: closing short of the body's end is the signal.
            _ if self.record.status.is_some() => self.request.app.cut_reply(),
            Some(endpoint) => self.respond(endpoint.error(&problem)),
            None if mcp::is_at(self.request.head().uri.path()) => self.refuse_mcp(&problem).await,
            None => self.respond(errors::response(&problem)),
        }
    }

    async fn refuse_mcp(&mut self, problem: &Problem) {
        let blamed = self.record.facts.blamed.as_ref();
        let is_by_rule = blamed.is_some_and(|blame| blame.rule != blame.layer)
            && !self.request.was_sent()
            && matches!(problem.status.as_u16(), 403 | 429);
        if !self.request.was_sent() {
            let limit = match is_by_rule {
                true => MAX_DENIED_MCP_BODY,
                false => MAX_SHORT_BODY,
            };
            let read = (self.request).read_whole(Use::Bodies, limit, WAIT_FOR_MCP_BODY);
            _ = read.await;
        }
        self.see_whole_input();
        self.respond(mcp::refusal(problem, is_by_rule, self.request.whole_body()));
    }

    /// Finds out who made a call that failed early, and with what arguments.
    async fn complete_record(&mut self, failure: &Failure) {
        let is_ledger_away =
            matches!(failure, Failure::Problem(problem) if problem.code == Code::LedgerUnavailable);
        let Record { line, facts, .. } = &self.record;
        let names_nobody = line.is_some() && facts.token.is_none() && facts.named.is_none();
        if names_nobody && matches!(self.endpoint, None | Some(Endpoint::Whoami)) {
            let headers = &self.request.head().headers;
            let named = match &facts.grant {
                Some(grant) => Some(Named::by_grant(grant)),
                None if is_ledger_away
                    && matches!(Brought::read(headers, true), Ok(Brought::Handle(_))) =>
                {
                    None
                }
                None => self.proxy.callers.name(headers).await,
            };
            self.record.name(named);
        }
        self.read_short_input().await;
    }

    async fn note_held_back(&self, lacking: Use) {
        let named = self.proxy.callers.name(&self.request.head().headers).await;
        let named =
            named.filter(|named| named.is_verified && self.endpoint != Some(Endpoint::Token));
        let grant = named.as_ref().and_then(|named| named.grant.as_ref());
        self.proxy.crowding.note(HeldBack {
            subject: named.as_ref().map(|named| Capped::name(&named.subject)),
            grant_id: grant.map(|grant| grant.root().id),
            label: grant.and_then(|grant| grant.root().label.clone()),
            resource: lacking.name(),
        });
    }

    fn respond(&mut self, response: Response<String>) {
        self.close_if_last();
        self.request.app.respond(self.record.stamp(response));
    }

    fn close_if_last(&mut self) {
        if self.proxy.stopping.is_cancelled() || self.unsettled.is_some() {
            self.request.app.close_after_this_call();
        }
    }
}

/// The one call that the proxy makes of its own accord. The stop file holds for it too.
async fn probe(proxy: &Proxy, token: &AccessToken) -> Option<StatusCode> {
    if proxy.policy.current().stopped.is_some() {
        return None;
    }
    let status = proxy.upstream.probe(&token.bearer).await;
    if let Some(audit) = &proxy.recorders.audit {
        audit.record(&Event::Probe {
            time: Time::now(),
            exchange_id: token.exchange_id,
            subject: token.subject.as_deref(),
            method: "POST",
            path: TRIAL_PATH,
            status: status.map(|status| status.as_u16()),
        });
    }
    status
}

/// A server that ignores `Upgrade` answers as it would a GET, which a `WS` rule does not admit. So
/// nothing of such a reply is passed on, but for an error's status.
fn require_upgrade(status: StatusCode) -> Result<(), Problem> {
    if status == StatusCode::SWITCHING_PROTOCOLS {
        return Ok(());
    }
    let cause = format!(
        "The upstream answered {} and opened no WebSocket, but a WS rule admits only an upgrade",
        status.as_u16()
    );
    let fix = "Check the WebSocket's path, or make a plain call with no Upgrade header";
    Err(match status.as_u16() {
        ..400 => Code::PolicyDenied.because(cause, fix),
        _ => Code::RequestRefused.because(cause, fix).with_status(status),
    })
}
