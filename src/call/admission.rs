//! Whether a call may go: its rules, its token and its limits.

use std::sync::Arc;
use std::time::Duration;

use super::caller::Caller;
use super::case::Case;
use super::memos::Memos;
use super::proxy::Proxy;
use super::record::Record;
use super::room::Room;
use crate::base::clock;
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::shares::Use;
use crate::identity::exchange::AccessToken;
use crate::ledger::{Charge, Debit, OpenGrant, Outcome, Term, Wait};
use crate::policy::Policy;
use crate::rules::{self, Call, Layer, Limit, Rules, Verdict};
use crate::wire::http1::{RequestHeader, asks_for_websocket};
use crate::wire::upstream::{Failure, Request};

const MAX_JUDGED_BODY: usize = 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Admission<'a> {
    pub proxy: &'a Proxy,
    pub caller: &'a Caller<'a>,
    pub case: Case,
    /// Of the policy that the call has passed.
    pub generation: u64,
    charge: Option<(Charge, Room)>,
}

impl<'a> Admission<'a> {
    pub fn new(proxy: &'a Proxy, caller: &'a Caller<'a>) -> Self {
        Self {
            proxy,
            caller,
            case: Case::default(),
            generation: 0,
            charge: None,
        }
    }

    /// The call's token, once it has passed the rules and been counted. It is asked before each try.
    pub async fn admit(
        &mut self,
        request: &mut Request<'_>,
        record: &mut Record<'_>,
    ) -> Result<Arc<AccessToken>, Failure> {
        if self.caller.is_proven() {
            self.take_seat(request)?;
        }
        loop {
            self.generation = self.proxy.policy.generation();
            let policy = self.proxy.policy.current();
            self.check_term()?;
            let layers = self.caller.layers(&policy);
            let minds_subject = policy.stopped.is_none() && reads_subject(layers.clone());
            let subject = match minds_subject {
                true => request.app.unless_left(self.caller.subject()).await??,
                false => None,
            };
            let mut unread = None;
            let verdict = loop {
                let (name, case) = (subject.as_deref(), &mut self.case);
                if let Some(verdict) = case.judge(layers.clone(), name, request, unread, record)? {
                    break verdict;
                }
                // If it can't be read, a layer that only observes lets it pass all the same.
                unread = (request.read_whole(Use::Bodies, MAX_JUDGED_BODY, BODY_TIMEOUT)).await?;
                // A large body is costly to judge, and its grant may have ended meanwhile.
                self.check_term()?;
            };
            // Only now, so that a call that is denied costs no exchange.
            let token = request.app.unless_left(self.caller.token()).await??;
            self.take_seat(request)?;
            let is_another = minds_subject
                && matches!(self.caller, Caller::Workload(_))
                && token.subject != subject;
            // The wait may have been long, and no call may miss a new rule or limit.
            if !self.is_outdated() && !is_another {
                self.charge(&verdict, &token, request.head(), record)
                    .await?;
                self.keep_with_grant(&token).await;
                return Ok(token);
            }
        }
    }

    pub async fn keep_with_grant(&self, token: &Arc<AccessToken>) {
        let ledger = &*self.proxy.callers.ledger;
        self.caller.keep_with_grant(token, ledger).await;
    }

    fn check_term(&self) -> Result<(), Problem> {
        Ok(self.term().map_or(Ok(()), Term::check)?)
    }

    fn take_seat(&self, request: &Request<'_>) -> Result<(), Problem> {
        (request.app.seat.admit(self.caller.holder())).map_err(Problem::no_room)
    }

    /// With a grant it asks even if no limit applies, so that no call follows a revocation.
    async fn charge(
        &mut self,
        Verdict { limits, memos, .. }: &Verdict<'_>,
        token: &AccessToken,
        head: &RequestHeader,
        record: &mut Record<'_>,
    ) -> Result<(), Problem> {
        let grant = self.caller.grant().map(|open| &open.grant);
        if limits.is_empty() && grant.is_none() {
            return Ok(());
        }
        let (holder, mut room) = (self.caller.holder(), Room::default());
        // Several workloads may share a ledger.
        let subject = match self.caller {
            Caller::Workload(_) => Key::of(token.subject.as_deref().map(str::as_bytes)),
            Caller::User(..) => holder.subject,
        };
        let debits = Vec::from_iter(limits.iter().map(|limit| Debit::of(limit, subject, holder)));
        room.fit(size_of_val(&*debits), holder)?;
        let memos = grant.map_or(Ok(None), |grant| Memos::new(grant, memos, head.uri.path()))?;
        let is_run = memos.as_ref().is_some_and(|memos| memos.is_run());
        let (ledger, grant) = (&self.proxy.callers.ledger, grant.map(Arc::as_ref));
        let outcome = match ledger.charge(grant, &debits, is_run).await {
            // A limit that is only observed never refuses a call.
            Err(_) if grant.is_none() && !debits.iter().any(|one| one.is_enforced) => return Ok(()),
            outcome => outcome?,
        };
        match outcome {
            Outcome::Charged(charge, observed) => {
                // A call that is sent again keeps those of its first try.
                record.memos = record.memos.take().or(memos);
                self.charge = Some((charge, room));
                if let Some(reached) = observed {
                    let limit = &limits[reached.debit];
                    record.observe(limit.blame(), &limit_reached(limit, reached.wait));
                }
                Ok(())
            }
            Outcome::Refused(reached) => {
                record.facts.blamed = Some(limits[reached.debit].blame().into());
                Err(limit_reached(&limits[reached.debit], reached.wait))
            }
        }
    }

    /// For a call that never reached the upstream.
    pub async fn refund(&mut self) {
        if let Some((charge, _)) = self.charge.take() {
            self.proxy.callers.ledger.refund(charge).await;
        }
    }

    /// Whether the policy has changed, or the grant has ended, since the call was judged.
    pub fn is_outdated(&self) -> bool {
        self.generation != self.proxy.policy.generation() || !self.term().is_none_or(Term::is_live)
    }

    pub fn term(&self) -> Option<Term> {
        self.caller.grant().map(OpenGrant::term)
    }

    /// Whether any rule or limit is enforced on the call.
    pub fn is_confined(&self) -> bool {
        let policy = self.proxy.policy.current();
        let has_rules = |layer: Layer<'_>| layer.rules().is_some_and(|rules| !rules.is_empty());
        (self.caller.layers(&policy)).any(|layer| layer.is_enforced() && has_rules(layer))
    }
}

fn reads_subject<'p>(layers: impl Iterator<Item = Layer<'p>>) -> bool {
    layers.filter_map(Layer::rules).any(Rules::reads_subject)
}

/// A call that nobody may make is denied as such, even if its credential is of no use either.
pub fn deny_anyway(
    policy: &Policy,
    head: &RequestHeader,
    problem: Problem,
    record: &mut Record<'_>,
) -> Problem {
    let call = Call::of(head, asks_for_websocket(head));
    let is_personal = reads_subject(policy.layers()) || problem.code == Code::GrantEnded;
    match rules::judge(&call, policy.layers()).refusal {
        Some(refusal) if policy.stopped.is_some() || !(is_personal || refusal.is_undecided()) => {
            record.facts.blamed = Some(refusal.blame().into());
            refusal.problem(&call)
        }
        _ => problem,
    }
}

fn limit_reached(limit: &Limit<'_>, wait: Wait) -> Problem {
    let (is_sum, limit) = (limit.rule.picked().is_some(), limit.describe());
    let cause = match is_sum {
        true => format!("The call would pass the limit {limit}"),
        false => format!("The limit {limit} is reached"),
    };
    let reached = |fix: String| Code::LimitReached.because(cause, fix);
    match wait {
        Wait::For(wait) => {
            let shown = clock::readable(wait.max(Duration::from_secs(1)));
            reached(format!("Try again in {shown}")).with_retry_after(Some(wait))
        }
        Wait::InVain if is_sum => {
            reached("Waiting does not help, but a smaller amount may fit".into())
        }
        Wait::InVain => reached("It lasts as long as the grant, so waiting does not help".into()),
        Wait::ForMemory => Problem::no_room(Use::Counts),
    }
}
