//! A grant: the right to act for one user, within rules, for a time.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use parking_lot::Mutex;
use tokio::time::Instant;
use zeroize::Zeroizing;

use crate::audit::Id;
use crate::base::clock::Moment;
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{HANDLE_PREFIX, Secret};
use crate::identity::Voucher;
use crate::rules::{Layer, Role, Rules};

/// What stays as it was issued.
pub struct Grant {
    /// A hash of its handle, which also owns the counts of its limits.
    pub key: Key,
    pub id: Id,
    pub user: Key,
    pub subject: Box<str>,
    pub label: Option<Box<str>>,
    pub rules: Rules,
}

/// What an extension or a revocation changes.
#[derive(Clone, Copy)]
pub struct Term {
    /// As [`Moment::steady`] has it.
    pub ends: Instant,
    pub is_revoked: bool,
}

/// A grant as a call holds it. The ledger keeps its term up to date for as long as one does.
pub struct OpenGrant {
    pub grant: Arc<Grant>,
    pub voucher: Arc<Voucher>,
    pub(super) term: Arc<Mutex<Term>>,
}

impl Grant {
    pub fn layer(&self) -> Layer<'_> {
        Layer {
            name: "grant",
            role: Role::Grants(&self.rules, self.key),
        }
    }
}

impl Term {
    pub fn lasting(life: Duration) -> Self {
        Self {
            ends: Moment::now().steady + life,
            is_revoked: false,
        }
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
    pub fn term(&self) -> Term {
        *self.term.lock()
    }
}

pub fn new_handle() -> Result<Secret, Problem> {
    let mut random = Zeroizing::new([0; 32]);
    aws_lc_rs::rand::fill(&mut *random)
        .map_err(|_| Problem::busy("The system gave no random bytes", "Try again shortly"))?;
    let mut handle = HANDLE_PREFIX.to_owned();
    URL_SAFE_NO_PAD.encode_string(random.as_slice(), &mut handle);
    Ok(Secret::new(handle))
}

pub fn key_of(handle: &str) -> Key {
    Key::of([handle.as_bytes()])
}

pub fn ended() -> Problem {
    Code::GrantEnded.because(
        "The grant has expired or was revoked, or this proxy never issued it",
        "Have the host get a new one from /.swirls-proxy/token. A restart of the proxy ends all grants",
    )
}
