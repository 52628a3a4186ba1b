//! What a grant and its ancestors remember of one call's reply.

use std::sync::Arc;

use http::StatusCode;

use super::reading::{MAX_VALUE_CHARS, Reading, State};
use super::room::Room;
use crate::base::key::Key;
use crate::base::problem::Problem;
use crate::ledger::{Grant, Settlement};
use crate::rules::body::{Found, Picked};
use crate::rules::{self, Limit};
use crate::wire::upstream::Seen;

/// For all names together, since each takes time.
const MAX_VALUES_OF_A_REPLY: usize = 10_000;

pub struct Memos {
    pub grant: Arc<Grant>,
    /// Each grant with one of its names, and which of the reading's fields fills that. The root's
    /// come first, so that no descendant's crowd them out.
    wanted: Vec<(Key, String, usize)>,
    pub reading: Reading<'static>,
    status: Option<StatusCode>,
    _room: Room,
}

impl Memos {
    /// `None` if no rule remembers anything of the call.
    pub fn new(
        grant: &Arc<Grant>,
        memos: &[Limit<'_>],
        path: &str,
    ) -> Result<Option<Box<Self>>, Problem> {
        if memos.is_empty() {
            return Ok(None);
        }
        let (mut fields, mut wanted, mut bytes) = (Vec::new(), Vec::new(), 0);
        for Limit { rule, layer, .. } in memos.iter().rev() {
            let (Some(field), Some(key)) = (rule.picked(), layer.grant()) else {
                continue;
            };
            let index = fields.iter().position(|own| own == field);
            wanted.push((key, rule.name().to_owned(), index.unwrap_or(fields.len())));
            fields.extend(index.is_none().then(|| field.to_owned()));
            bytes += 2 * size_of::<(Key, String, usize)>() + rule.name().len() + field.len();
        }
        let mut room = Room::default();
        room.fit(bytes, grant.holder())?;
        Ok(Some(Box::new(Self {
            grant: grant.clone(),
            wanted,
            reading: Reading::new(fields, rules::envelope(path)),
            status: None,
            _room: room,
        })))
    }

    /// Whether the call starts a workflow.
    pub fn is_run(&self) -> bool {
        (self.wanted.iter()).any(|(_, name, _)| name == "execution")
    }

    pub fn see(&mut self, seen: Seen<'_>) {
        if let Seen::ReplyHead(reply) = seen {
            self.status = Some(reply.status);
        }
        self.reading.see_reply(seen, self.grant.holder());
    }

    pub fn settlement(&self, was_sent: bool) -> Settlement {
        let picked = match &self.reading.state {
            State::Told(picked) => &picked[..],
            _ => &[],
        };
        let mut left = MAX_VALUES_OF_A_REPLY;
        let values = self.wanted.iter().filter_map(|(grant, name, field)| {
            let values = values(picked.get(*field)?, &mut left);
            (!values.is_empty()).then(|| (*grant, name.clone(), values))
        });
        let values = Vec::from_iter(values);
        // A server's error or a 401 can come after a run has started.
        let was_refused =
            (self.status).is_some_and(|status| status.is_client_error() && status != 401);
        let has_its_id = values.iter().any(|(_, name, _)| name == "execution");
        Settlement {
            ends_run: self.is_run() && (!was_sent || was_refused || has_its_id),
            values,
        }
    }
}

/// Of as many of its last items as are `left`.
fn values(picked: &Picked, left: &mut usize) -> Vec<String> {
    let found = &picked.found[picked.found.len().saturating_sub(*left)..];
    *left -= found.len();
    let found = (found.iter()).filter(|_| !picked.has_twin && !picked.is_retyped);
    let is_short = |text: &&str| text.chars().count() <= MAX_VALUE_CHARS;
    Vec::from_iter((found.filter_map(Found::text).filter(is_short)).map(str::to_owned))
}
