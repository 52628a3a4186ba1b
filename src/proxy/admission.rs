//! Whether a call may go, and whether it may go on: its rules, its token and its limits.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::Proxy;
use super::record::Record;
use crate::base::clock;
use crate::base::problem::{Code, Problem};
use crate::base::text::MAX_IDENTIFIER_BYTES;
use crate::exchange::AccessToken;
use crate::http1::{RequestHeader, ResponseHeader, asks_for_websocket};
use crate::policy::{self, Argument, Call, Charge, Policy, Refusal, Verdict};
use crate::token::{Caller, Grant, grant_ended};
use crate::upstream::{Failure, Overseer, Request, Unread};

const MAX_JUDGED_BODY: usize = 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// What an open call keeps of its arguments, to be judged again when the policy changes.
const KEPT_ARGUMENT_BYTES: usize = 2 * 1024;

pub struct Admission<'a> {
    proxy: &'a Proxy,
    pub record: Record<'a>,
    grant: Option<Arc<Grant>>,
    /// Of the policy that the call has passed.
    generation: u64,
    /// The rules that it passed by arguments that were too large to keep.
    passed: Vec<u64>,
    /// The subject that it passed with, if that mattered.
    judged_as: Option<Option<Box<str>>>,
    arguments: Vec<Argument>,
    charge: Option<Charge>,
    /// A new policy needs the body of a call that has not left yet.
    must_start_over: bool,
}

impl<'a> Admission<'a> {
    pub fn new(proxy: &'a Proxy, record: Record<'a>) -> Self {
        Self {
            proxy,
            record,
            grant: None,
            generation: 0,
            passed: Vec::new(),
            judged_as: None,
            arguments: Vec::new(),
            charge: None,
            must_start_over: false,
        }
    }

    /// The call's token, once it has passed the rules and been counted.
    pub async fn admit(
        &mut self,
        caller: &Caller<'_>,
        request: &mut Request<'_>,
    ) -> Result<Arc<AccessToken>, Failure> {
        let live = &self.proxy.policy;
        self.grant = caller.grant().cloned();
        loop {
            self.generation = live.generation();
            let policy = live.current();
            let verdict = match policy.is_empty() && self.grant.is_none() {
                true => Verdict::default(),
                false => Box::pin(self.judge(&policy, caller, request)).await?,
            };
            let token = request.app.unless_left(caller.token()).await??;
            // The wait may have been long, and no call may miss a new limit.
            if self.generation == live.generation() {
                self.count(&verdict, caller)?;
                return Ok(token);
            }
        }
    }

    async fn judge<'p>(
        &mut self,
        policy: &'p Policy,
        caller: &'p Caller<'_>,
        request: &mut Request<'_>,
    ) -> Result<Verdict<'p>, Failure> {
        let grant = caller.grant().map(|grant| &grant.rules);
        if policy.stopped.is_none()
            && (policy.reads_subject() || grant.is_some_and(|rules| rules.reads_subject))
        {
            self.judged_as = Some(request.app.unless_left(caller.subject()).await??);
        }
        let mut verdict = policy.judge(&self.describe(request.head()), grant);
        let mut doubt = None;
        if verdict.needs_arguments() {
            doubt = self.read_arguments(request, &verdict.unknown).await?.err();
            verdict = policy.judge(&self.describe(request.head()), grant);
            self.forget_large_arguments(&verdict, request.head());
        }
        if let Some(refusal) = &verdict.refusal {
            return Err(self.refuse(refusal, request.head(), doubt).into());
        }
        if let Some(observed) = &verdict.observed {
            let problem = problem(observed, &self.describe(request.head()), doubt);
            self.record.observe(observed.blame(), &problem);
        }
        Ok(verdict)
    }

    /// The inner error says why some of `fields` are still unknown. Nothing of the body is lost.
    async fn read_arguments(
        &mut self,
        request: &mut Request<'_>,
        fields: &[&str],
    ) -> Result<Result<(), Problem>, Failure> {
        let has_body = request.app.body_length() != Some(0);
        if let Err(problem) = policy::check_readable(request.head(), has_body) {
            return Ok(Err(problem));
        }
        match request.read_whole(MAX_JUDGED_BODY, BODY_TIMEOUT).await {
            Ok(()) => {}
            Err(Unread::Cut(error)) => return Err(error.into()),
            Err(Unread::Refused(problem)) => return Ok(Err(*problem)),
        }
        let (body, receipt) = (
            request.whole_body().unwrap_or_default(),
            self.record.receipt(),
        );
        let also = receipt
            .as_ref()
            .map_or(&[][..], |receipt| receipt.input_fields());
        let read = policy::read_arguments(request.head(), body, fields, also, &mut self.arguments);
        Ok(read.map(|picked| {
            if let Some(receipt) = receipt {
                receipt.take_input(picked);
            }
        }))
    }

    fn forget_large_arguments(&mut self, verdict: &Verdict<'_>, head: &RequestHeader) {
        if self.arguments.iter().map(Argument::bytes).sum::<usize>() <= KEPT_ARGUMENT_BYTES {
            return;
        }
        let marks = KEPT_ARGUMENT_BYTES / size_of::<u64>();
        self.passed = verdict.marks(&self.describe(head)).take(marks).collect();
        let mut room = KEPT_ARGUMENT_BYTES;
        self.arguments.retain(|argument| {
            let left = room.checked_sub(argument.bytes());
            room = left.unwrap_or(room);
            left.is_some()
        });
        self.arguments.shrink_to_fit();
    }

    fn count(&mut self, verdict: &Verdict<'_>, caller: &Caller<'_>) -> Result<(), Problem> {
        if verdict.limits.is_empty() {
            return Ok(());
        }
        match (self.proxy.counts).charge(&verdict.limits, caller.owners(), clock::uptime()) {
            Ok((charge, observed)) => {
                self.charge = Some(charge);
                if let Some(reached) = observed {
                    self.record.observe(reached.blame(), &reached.problem());
                }
                Ok(())
            }
            Err(reached) => {
                self.record.blame(reached.blame());
                Err(reached.problem())
            }
        }
    }

    /// For a call that never reached the upstream.
    pub fn refund(&mut self) {
        if let Some(charge) = self.charge.take() {
            self.proxy.counts.refund(&charge);
        }
    }

    /// Whether the call that `review` has just ended is to be admitted again.
    pub fn starts_over(&mut self) -> bool {
        if self.must_start_over {
            self.refund();
            self.record.forget_token();
        }
        std::mem::take(&mut self.must_start_over)
    }

    /// A call that nobody may make is denied as such, even if its credential is of no use either.
    pub fn deny_anyway(&mut self, head: &RequestHeader, problem: Problem) -> Problem {
        let (policy, call) = (self.proxy.policy.current(), self.describe(head));
        match policy.judge(&call, None).refusal {
            Some(refusal)
                if policy.stopped.is_some()
                    || !(refusal.is_undecided()
                        || policy.reads_subject()
                        || problem.code == Code::GrantEnded) =>
            {
                self.refuse(&refusal, head, None)
            }
            _ => problem,
        }
    }

    fn describe<'c>(&'c self, head: &'c RequestHeader) -> Call<'c> {
        let subject = self.judged_as.as_ref().and_then(Option::as_deref);
        Call {
            // One that was shortened can't be compared.
            subject: subject.filter(|subject| subject.len() <= MAX_IDENTIFIER_BYTES),
            arguments: &self.arguments,
            ..Call::of(
                head,
                asks_for_websocket(head) && !self.record.has_plain_reply(),
            )
        }
    }

    fn refuse(
        &mut self,
        refusal: &Refusal<'_>,
        head: &RequestHeader,
        doubt: Option<Problem>,
    ) -> Problem {
        self.record.blame(refusal.blame());
        problem(refusal, &self.describe(head), doubt)
    }

    fn judge_again(&mut self, request: &Request<'_>, token: &AccessToken) -> Result<(), Problem> {
        let (policy, head) = (self.proxy.policy.current(), request.head());
        self.judged_as = policy
            .reads_subject()
            .then(|| token.subject.as_deref().map(Into::into));
        let grant = self.grant.clone();
        let judge = |own: &Self| {
            policy.judge(
                &Call {
                    passed: Some(&own.passed),
                    ..own.describe(head)
                },
                grant.as_ref().map(|grant| &grant.rules),
            )
        };
        let mut verdict = judge(self);
        if let Some(body) = request.whole_body().filter(|_| verdict.needs_arguments())
            && policy::check_readable(head, !body.is_empty()).is_ok()
        {
            _ = policy::read_arguments(head, body, &verdict.unknown, &[], &mut self.arguments);
            verdict = judge(self);
            self.forget_large_arguments(&verdict, head);
        }
        match &verdict.refusal {
            Some(refusal) if refusal.is_undecided() && !request.was_sent() => {
                self.must_start_over = true;
                Err(refusal.problem(&self.describe(head)))
            }
            Some(refusal) => Err(self.refuse(refusal, head, None)),
            None => Ok(()),
        }
    }
}

/// `doubt` is why the call's arguments are not all known.
fn problem(refusal: &Refusal<'_>, call: &Call<'_>, doubt: Option<Problem>) -> Problem {
    let doubt = doubt.filter(|_| refusal.is_undecided());
    doubt.unwrap_or_else(|| refusal.problem(call))
}

impl Overseer for Admission<'_> {
    async fn alarm(&self, is_uploading: bool) {
        let grant_ends = async {
            match &self.grant {
                None => pending().await,
                Some(grant) if !is_uploading => grant.revoked().await,
                Some(grant) if !grant.is_live() => {}
                Some(grant) => {
                    _ = Box::pin(tokio::time::timeout(grant.time_left(), grant.changed())).await
                }
            }
        };
        tokio::select! {
            biased;
            () = self.proxy.policy.changed_since(self.generation) => {}
            () = grant_ends => {}
        }
    }

    fn review(
        &mut self,
        request: &Request<'_>,
        token: &AccessToken,
        is_uploading: bool,
    ) -> Result<(), Problem> {
        if (self.grant.as_ref())
            .is_some_and(|grant| grant.is_revoked() || (is_uploading && !grant.is_live()))
        {
            return Err(grant_ended());
        }
        let generation = self.proxy.policy.generation();
        let is_same_policy = std::mem::replace(&mut self.generation, generation) == generation;
        let is_another = |judged: &Option<Box<str>>| judged.as_deref() != token.subject.as_deref();
        if is_same_policy && !self.judged_as.as_ref().is_some_and(is_another) {
            return Ok(());
        }
        self.judge_again(request, token)
    }

    fn see_request(&mut self, offset: usize, piece: &[u8]) {
        if let Some(receipt) = self.record.receipt() {
            receipt.see_request(offset, piece);
        }
    }

    fn see_head(&mut self, reply: &ResponseHeader) {
        if let Some(receipt) = self.record.receipt() {
            receipt.see_head(reply);
        }
    }

    fn see_reply(&mut self, piece: &[u8]) {
        if let Some(receipt) = self.record.receipt() {
            receipt.see_reply(piece);
        }
    }

    fn traceparent(&self) -> Option<HeaderValue> {
        self.record.traceparent()
    }

    fn request_id(&self) -> Option<HeaderValue> {
        self.record.request_id()
    }
}
