//! The one path that judges a call, at first and after each change of policy.

use super::record::Record;
use crate::base::problem::Problem;
use crate::base::text::MAX_IDENTIFIER_BYTES;
use crate::rules::{self, Argument, Call, Layer, Refusal, Verdict};
use crate::wire::http1::asks_for_websocket;
use crate::wire::upstream::Request;

/// What an open call keeps of its arguments, to be judged again.
const KEPT_BYTES: usize = 2 * 1024;

/// What has been learnt of a call's body.
#[derive(Default)]
pub struct Case {
    arguments: Vec<Argument>,
    /// The rules that it passed by arguments that were too large to keep.
    passed: Vec<u64>,
}

impl Case {
    /// A call that has left is judged by what is still at hand of its body, and meets no limit.
    /// `unread` is why its body could not be read, if that was tried. `None` asks for the body.
    pub fn judge<'a>(
        &mut self,
        layers: impl Iterator<Item = Layer<'a>> + Clone,
        subject: Option<&str>,
        request: &Request<'_>,
        unread: Option<Box<Problem>>,
        record: &mut Record<'_>,
    ) -> Result<Option<Verdict<'a>>, Problem> {
        if layers.clone().next().is_none() {
            return Ok(Some(Verdict::default()));
        }
        let (head, has_left) = (request.head(), request.was_sent());
        let may_upgrade = record.status.is_none_or(|status| status == 101);
        let call = Call {
            // One that was shortened can't be compared.
            subject: subject.filter(|subject| subject.len() <= MAX_IDENTIFIER_BYTES),
            ..Call::of(head, asks_for_websocket(head) && may_upgrade)
        };
        let judge = |case: &Self| {
            let call = Call {
                arguments: &case.arguments,
                passed: has_left.then_some(&case.passed),
                ..call
            };
            rules::judge(&call, layers.clone())
        };
        let (mut verdict, mut doubt) = (judge(self), unread);
        if verdict.needs_arguments() && doubt.is_none() {
            let has_body = request.app.body_length() != Some(0);
            let read = match (rules::check_readable(head, has_body), request.whole_body()) {
                (Ok(()), Some(body)) => self.read(request, body, &verdict.unknown, record),
                (Ok(()), None) if !has_left => return Ok(None),
                (readable, _) => readable,
            };
            doubt = read.err().map(Box::new);
            verdict = judge(self);
            self.forget_large_arguments(&verdict, &call);
        }
        // An open call was fit to be judged when it left, so its spelling is not what to tell it.
        let doubt = doubt.filter(|_| !has_left);
        let problem = |refusal: &Refusal<'_>| match &doubt {
            Some(doubt) if refusal.is_undecided() => (**doubt).clone(),
            _ => refusal.problem(&call),
        };
        if let Some(refusal) = &verdict.refusal {
            record.facts.blamed = Some(refusal.blame().into());
            return Err(problem(refusal));
        } else if let Some(observed) = verdict.observed.as_ref().filter(|_| !has_left) {
            record.observe(observed.blame(), &problem(observed));
        }
        Ok(Some(verdict))
    }

    /// The receipt's fields are picked in the same pass.
    fn read(
        &mut self,
        request: &Request<'_>,
        body: &[u8],
        fields: &[&str],
        record: &mut Record<'_>,
    ) -> Result<(), Problem> {
        let receipt = record.receipt();
        let also = (receipt.as_ref()).map_or(&[][..], |receipt| &receipt.input.fields);
        let picked =
            rules::read_arguments(request.head(), body, fields, also, &mut self.arguments)?;
        if let Some(receipt) = receipt {
            receipt.take_input(picked);
        }
        Ok(())
    }

    fn forget_large_arguments(&mut self, verdict: &Verdict<'_>, call: &Call<'_>) {
        if self.arguments.iter().map(Argument::bytes).sum::<usize>() <= KEPT_BYTES {
            return;
        }
        self.passed = (verdict.marks(call).take(KEPT_BYTES / size_of::<u64>())).collect();
        let mut room = KEPT_BYTES;
        self.arguments.retain(|argument| {
            let left = room.checked_sub(argument.bytes());
            room = left.unwrap_or(room);
            left.is_some()
        });
        self.arguments.shrink_to_fit();
    }
}
