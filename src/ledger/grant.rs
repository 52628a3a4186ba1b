//! A grant: the right to act for one user, within rules, for a time.

use std::sync::{Arc, Weak};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::remembered::Remembered;
use crate::audit::{GrantFields, Id};
use crate::base::clock::Moment;
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{HANDLE_PREFIX, Secret};
use crate::base::shares::Holder;
use crate::identity::Voucher;
use crate::rules::{Layer, Role, Rules};

/// Counted from the root, which is the first.
const MAX_DEPTH: usize = 5;
const MAX_LIVE_DESCENDANTS: usize = 100;
const MAX_DESCENDANTS: usize = 1000;

pub struct Grant {
    /// A hash of its handle, which also owns the counts of its limits.
    pub key: Key,
    pub id: Id,
    pub user: Key,
    pub subject: Box<str>,
    /// Its own, whatever its root's is.
    pub label: Option<Box<str>>,
    pub rules: Rules,
    pub parent: Option<Arc<Grant>>,
    pub remembered: Remembered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    Expired,
    Revoked,
    Unknown,
}

/// What an extension or a revocation changes.
#[derive(Clone, Copy)]
pub struct Term {
    /// As [`Moment::steady`] has it.
    pub ends: Instant,
    /// Once it has.
    pub why_ended: Ended,
}

/// A grant as a call holds it. The ledger keeps its term up to date for as long as one does.
pub struct OpenGrant {
    pub grant: Arc<Grant>,
    /// Its root's.
    pub voucher: Arc<Voucher>,
    term: Arc<Mutex<Term>>,
}

impl Grant {
    /// Itself, and then each of its ancestors.
    pub fn chain(&self) -> impl Iterator<Item = &Self> + Clone {
        std::iter::successors(Some(self), |grant| grant.parent.as_deref())
    }

    pub fn root(&self) -> &Self {
        self.chain().last().unwrap_or(self)
    }

    /// A whole tree has one share.
    pub fn holder(&self) -> Holder {
        Holder::of(self.user).with_grant(self.root().key)
    }

    /// All that its calls must pass, its own first.
    pub fn layers(&self) -> impl Iterator<Item = Layer<'_>> + Clone {
        self.chain().map(|grant| Layer {
            name: if grant.key == self.key {
                "grant"
            } else {
                "ancestor"
            },
            role: Role::Grants(&grant.rules, grant.key, &grant.remembered),
        })
    }

    /// The label stays the root's, so that an agent can't pose as another task.
    pub fn in_the_trail(&self) -> GrantFields<'_> {
        let (root, parent) = (self.root(), self.parent.as_ref());
        GrantFields {
            grant_id: self.id,
            label: root.label.as_deref(),
            child_label: parent.and(self.label.as_deref()),
            parent_grant_id: parent.map(|parent| parent.id),
            root_grant_id: parent.map(|_| root.id),
        }
    }

    /// What it takes in memory.
    pub(super) fn bytes(&self, voucher: Option<&Voucher>) -> usize {
        let texts = self.subject.len() + self.label.as_deref().map_or(0, str::len);
        size_of::<Self>() + texts + self.rules.bytes() + voucher.map_or(0, Voucher::bytes)
    }

    pub fn check_may_have_child(&self) -> Result<(), Problem> {
        match self.chain().count() < MAX_DEPTH {
            true => Ok(()),
            false => Err(past_limit(
                format!("The tree of grants is at its limit of {MAX_DEPTH} deep"),
                "Have an agent further up ask for the handle",
            )),
        }
    }
}

/// Whether a tree may have another descendant, besides those that are `live` and that were `born`.
pub(super) fn check_family(live: usize, born: usize) -> Result<(), Problem> {
    match (live, born) {
        (_, MAX_DESCENDANTS..) => Err(too_many_born()),
        (MAX_LIVE_DESCENDANTS.., _) => Err(too_many_live()),
        _ => Ok(()),
    }
}

pub(super) fn too_many_born() -> Problem {
    let cause = format!("The task has had its limit of {MAX_DESCENDANTS} sub-agents");
    past_limit(cause, "Use one handle for several")
}

pub(super) fn too_many_live() -> Problem {
    let cause = format!("The task has its limit of {MAX_LIVE_DESCENDANTS} live sub-agents");
    past_limit(cause, "Revoke the handles of those that are done")
}

pub(super) fn tree_too_large() -> Problem {
    let cause = "The task's sub-agents and values have their limit of 2 MiB in the ledger";
    past_limit(cause.into(), "Revoke the handles of those that are done")
}

pub(super) fn too_many_labelled(limit: usize) -> Problem {
    past_limit(
        format!("The user has the limit of {limit} grants, all with labels"),
        "Revoke those whose tasks are done, or raise grants.max_per_user",
    )
}

fn past_limit(cause: String, fix: &str) -> Problem {
    (Code::LimitReached.because(cause, fix)).with_status(StatusCode::BAD_REQUEST)
}

impl Term {
    pub fn lasting(life: Duration) -> Self {
        Self {
            ends: Moment::now().steady + life,
            why_ended: Ended::Expired,
        }
    }

    pub fn revoked() -> Self {
        Self {
            why_ended: Ended::Revoked,
            ..Self::lasting(Duration::ZERO)
        }
    }

    /// Whether even the calls that are open must end.
    pub fn is_cut(self) -> bool {
        self.why_ended != Ended::Expired
    }

    pub fn check(self) -> Result<(), Ended> {
        self.is_live().then_some(()).ok_or(self.why_ended)
    }

    /// Zero once it has ended, for whatever reason.
    pub fn time_left(self) -> Duration {
        self.ends - Moment::now().steady
    }

    pub fn is_live(self) -> bool {
        !self.time_left().is_zero()
    }
}

impl OpenGrant {
    /// It shares the term that is `watched` by the grant's other calls, if there are any.
    pub(super) fn new(
        grant: Arc<Grant>,
        voucher: Arc<Voucher>,
        watched: &mut Weak<Mutex<Term>>,
        term: Term,
    ) -> Self {
        let term = watched.upgrade().unwrap_or_else(|| Arc::new(term.into()));
        *watched = Arc::downgrade(&term);
        Self {
            grant,
            voucher,
            term,
        }
    }

    pub fn term(&self) -> Term {
        *self.term.lock()
    }
}

pub(super) fn random() -> Result<Zeroizing<[u8; 32]>, Problem> {
    let mut random = Zeroizing::new([0; 32]);
    aws_lc_rs::rand::fill(&mut *random)
        .map_err(|_| Problem::busy("The system gave no random bytes", "Try again shortly"))?;
    Ok(random)
}

pub fn new_handle() -> Result<Secret, Problem> {
    let mut handle = HANDLE_PREFIX.to_owned();
    URL_SAFE_NO_PAD.encode_string(random()?.as_slice(), &mut handle);
    Ok(Secret::new(handle))
}

pub fn key_of(handle: &str) -> Key {
    Key::of([handle.as_bytes()])
}

impl From<Ended> for Problem {
    fn from(ended: Ended) -> Self {
        let (reason, cause, fix) = match ended {
            Ended::Expired => (
                "expired",
                "The grant has expired",
                "Its host must ask for a longer life, or extend it in time",
            ),
            Ended::Revoked => (
                "revoked",
                "The grant was revoked",
                "That is final, so stop its task",
            ),
            Ended::Unknown => (
                "unknown",
                "The proxy does not know the grant, as after a restart",
                "Its host may get a new one from /.swirls-proxy/token, with a fresh JWT",
            ),
        };
        Self {
            reason: Some(reason),
            ..Code::GrantEnded.because(cause, fix)
        }
    }
}
