//! One call, step by step: guard, who, rules, token, limits, send, replay, reply.

use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};
use tokio::time::Instant;

use super::admission::Admission;
use super::own::Endpoint;
use super::probe::Standing;
use super::record::Record;
use super::{Proxy, errors, mcp};
use crate::audit::{Event, Time};
use crate::base::clock;
use crate::base::problem::{Code, Problem};
use crate::body::Envelope;
use crate::exchange::AccessToken;
use crate::http1::{Inbound, asks_for_websocket};
use crate::policy;
use crate::token::{Caller, Route};
use crate::upstream::{Failure, Overseer, Reply, Request, TRIAL_PATH};

/// A refusal waits this long for a body that is sent apart from its head, so that the trail can
/// say what was refused.
const WAIT_FOR_REFUSED_BODY: Duration = Duration::from_millis(20);
const MAX_REFUSED_BODY: usize = 64 * 1024;
/// An MCP client needs its request's id back, which may come behind all of a tool's arguments.
const WAIT_FOR_MCP_BODY: Duration = Duration::from_secs(2);
const MAX_DENIED_MCP_BODY: usize = 1024 * 1024;

struct Call<'a> {
    proxy: &'a Proxy,
    request: Request<'a>,
    admission: Admission<'a>,
    /// If the proxy answers it itself.
    endpoint: Option<Endpoint>,
}

struct Answered {
    reply: Reply,
    token: Arc<AccessToken>,
}

impl Answered {
    fn is_unauthorized(&self) -> bool {
        self.reply.status() == StatusCode::UNAUTHORIZED
    }
}

impl Proxy {
    pub(super) async fn call(&self, app: &mut Inbound) {
        let mut call = Call {
            proxy: self,
            admission: Admission::new(self, Record::start(self, Some(app))),
            endpoint: Endpoint::at(app.request().uri.path()),
            request: Request::new(app),
        };
        if let Err(failure) = call.run().await {
            Box::pin(call.fail(failure)).await;
        }
    }

    /// The one call that the proxy makes of its own accord. The stop file holds for it too.
    async fn probe(&self, token: &AccessToken) -> Option<StatusCode> {
        if self.policy.current().stopped.is_some() {
            return None;
        }
        let status = self.upstream.probe(token).await;
        if let Some(audit) = &self.recorders.audit {
            audit.record(&Event::Probe {
                time: Time(clock::wall()),
                exchange_id: token.exchange_id,
                subject: token.subject.as_deref(),
                method: "POST",
                path: TRIAL_PATH,
                status: status.map(|status| status.as_u16()),
            });
        }
        status
    }
}

impl Call<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        let proxy = self.proxy;
        proxy.guard.check(self.request.head())?;
        if let Some(endpoint) = self.endpoint {
            return Box::pin(self.answer(endpoint)).await;
        }
        let caller = self.identify(proxy).await?;
        let mut answered = loop {
            let token = self.admission.admit(&caller, &mut self.request).await?;
            match self.send(&caller, token).await {
                Err(_) if self.admission.starts_over() => {}
                sent => break sent?,
            }
        };
        if answered.is_unauthorized() {
            answered = Box::pin(self.replay(&caller, answered)).await?;
        }
        if asks_for_websocket(self.request.head()) && self.is_confined(&caller) {
            require_upgrade(answered.reply.status())?;
        }
        drop(caller);
        self.reply(answered).await
    }

    async fn answer(&mut self, endpoint: Endpoint) -> Result<(), Failure> {
        let record = &mut self.admission.record;
        let response = endpoint
            .answer(self.proxy, &mut self.request, record)
            .await?;
        self.respond(response);
        Ok(())
    }

    async fn identify<'p>(&mut self, proxy: &'p Proxy) -> Result<Caller<'p>, Problem> {
        let (head, admission) = (self.request.head(), &mut self.admission);
        let caller = proxy
            .tokens
            .caller(&head.headers, admission.record.span())
            .await;
        let caller = caller.map_err(|problem| admission.deny_anyway(head, problem))?;
        if let Some(grant) = caller.grant() {
            admission.record.use_grant(grant);
        }
        Ok(caller)
    }

    async fn send(
        &mut self,
        caller: &Caller<'_>,
        mut token: Arc<AccessToken>,
    ) -> Result<Answered, Failure> {
        loop {
            self.admission.record.use_token(&token);
            let sent = (self.proxy.upstream).send(&mut self.request, &token, &mut self.admission);
            match sent.await? {
                Some(reply) => return Ok(Answered { reply, token }),
                None => token = Box::pin(caller.token()).await?,
            }
        }
    }

    /// Gives back `refused` if the call can't be sent again. Unless the token is known to be good,
    /// it is renewed even then, so that the app's own retry works.
    async fn replay(
        &mut self,
        caller: &Caller<'_>,
        refused: Answered,
    ) -> Result<Answered, Failure> {
        let head = self.request.head();
        // oRPC lets a procedure answer 401 after it has had its effect.
        let may_have_run =
            policy::envelope(head.uri.path()) == Envelope::Rpc && !self.request.only_reads();
        let mut can_replay = self.proxy.replays && self.request.can_be_sent_again();
        if can_replay && may_have_run {
            let token = &refused.token;
            let probe = self.proxy.probe(token);
            can_replay = match self.proxy.probes.standing(token.exchange_id, probe).await {
                Standing::Taken => return Ok(refused),
                // One that has run out since the call left was good for long enough to run it.
                Standing::Refused => token.born.age() < token.life,
                Standing::Unknown => false,
            };
        }
        let route = Route::new(&head.method, head.uri.path(), can_replay);
        let refused_at = Instant::now();
        let newer = caller.replacement(&refused.token, route).await;
        let Some(token) = newer.filter(|_| can_replay) else {
            return Ok(refused);
        };
        drop(refused);
        self.proxy.recorders.metrics.replays.inc();
        let answered = self.send(caller, token).await?;
        // A token from before the first 401 may have been revoked with the first, and proves nothing.
        if !may_have_run
            && answered.is_unauthorized()
            && answered.token.born.monotonic >= refused_at
        {
            caller.mute(route);
        }
        Ok(answered)
    }

    /// Whether any rule or limit is enforced on the call.
    fn is_confined(&self, caller: &Caller<'_>) -> bool {
        let policy = self.proxy.policy.current();
        caller.grant().is_some()
            || (policy.layers.iter()).any(|layer| layer.is_enforced && !layer.rules.is_empty())
    }

    async fn reply(&mut self, Answered { reply, token }: Answered) -> Result<(), Failure> {
        self.close_if_stopping();
        self.admission.record.answer(reply.status());
        let upstream = &self.proxy.upstream;
        upstream
            .relay(reply, &mut self.request, &token, &mut self.admission)
            .await
    }

    /// The one place that answers a call's errors.
    async fn fail(&mut self, failure: Failure) {
        self.complete_record().await;
        let Failure::Problem(problem) = failure else {
            return self.request.app.close_after_this_call();
        };
        self.admission.record.note(&problem);
        match self.endpoint {
            // Too late for words: closing short of the body's end is the signal.
            _ if self.admission.record.is_answered() => self.request.app.close_after_this_call(),
            Some(endpoint) => self.respond(endpoint.error(&problem)),
            None if mcp::is_at(self.request.head().uri.path()) => self.refuse_mcp(&problem).await,
            None => self.respond(errors::response(&problem)),
        }
    }

    async fn refuse_mcp(&mut self, problem: &Problem) {
        let is_by_rule = self.admission.record.is_denied_by_rule(problem);
        if !self.request.was_sent() {
            let limit = match is_by_rule {
                true => MAX_DENIED_MCP_BODY,
                false => MAX_REFUSED_BODY,
            };
            _ = self.request.read_whole(limit, WAIT_FOR_MCP_BODY).await;
        }
        let body = self.request.whole_body();
        self.admission.see_request(0, body.unwrap_or_default());
        self.respond(mcp::refusal(problem, is_by_rule, body));
    }

    /// Finds out who made a call that failed early, and with what arguments.
    async fn complete_record(&mut self) {
        let Self {
            request, admission, ..
        } = self;
        admission.record.was_sent = request.was_sent();
        if request.was_sent() {
            return;
        }
        admission.refund();
        if admission.record.lacks_subject()
            && matches!(self.endpoint, None | Some(Endpoint::Whoami))
        {
            admission
                .record
                .name(self.proxy.tokens.name(&request.head().headers).await);
        }
        if admission.record.receipt().is_some() {
            if !request.awaits_continue() {
                _ = request
                    .read_whole(MAX_REFUSED_BODY, WAIT_FOR_REFUSED_BODY)
                    .await;
            }
            admission.see_request(0, request.whole_body().unwrap_or_default());
        }
    }

    fn respond(&mut self, response: Response<String>) {
        self.close_if_stopping();
        self.request
            .app
            .respond(self.admission.record.stamp(response));
    }

    fn close_if_stopping(&mut self) {
        if self.proxy.stopping.is_cancelled() {
            self.request.app.close_after_this_call();
        }
    }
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
