//! All that it takes to act for a user later, or at another proxy.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::account::Person;
use crate::audit::Id;
use crate::base::clock::{self, Moment};
use crate::base::key::{Digest, hash};
use crate::base::secret::{Bearer, Secret};
use crate::identity::credential::jwt_in;
use crate::identity::exchange::AccessToken;

#[derive(Clone)]
pub(super) struct Credential {
    pub key: Digest,
    pub text: HeaderValue,
    pub expiry: Option<SystemTime>,
    pub is_verified: bool,
}

pub struct Voucher {
    pub person: Person,
    pub(super) credential: Credential,
    pub token: Arc<AccessToken>,
}

/// As the shared ledger seals it. It has no `Debug`, since it holds both credentials.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    person: Person,
    jwt: String,
    jwt_expiry: Option<SystemTime>,
    is_verified: bool,
    token: String,
    born: SystemTime,
    life: Duration,
    exchange_id: Id,
}

impl Voucher {
    pub fn jwt_digest(&self) -> &Digest {
        &self.credential.key
    }

    /// For how long it gives a token: its own, or one that its JWT is traded for.
    pub fn lasts_for(&self) -> Duration {
        (self.token.usable_for()).max(clock::until(self.credential.expiry))
    }

    pub fn bytes(&self) -> usize {
        let subject = self.person.subject.as_deref().map_or(0, str::len);
        let texts = self.credential.text.len() + self.token.bearer.header().len() + 2 * subject;
        size_of::<Self>() + size_of::<AccessToken>() + texts
    }

    pub fn stored(&self) -> Stored {
        Stored {
            person: self.person.clone(),
            jwt: jwt_in(&self.credential.text).into(),
            jwt_expiry: self.credential.expiry,
            is_verified: self.credential.is_verified,
            token: String::from_utf8_lossy(self.token.bearer.token()).into(),
            born: self.token.born.wall,
            life: self.token.life,
            exchange_id: self.token.exchange_id,
        }
    }

    pub fn restore(stored: Stored) -> Option<Self> {
        Some(Self {
            credential: Credential {
                key: hash([stored.jwt.as_bytes()]),
                text: Secret::new(stored.jwt).header("")?,
                expiry: stored.jwt_expiry,
                is_verified: stored.is_verified,
            },
            token: Arc::new(AccessToken {
                bearer: Bearer::new(&Secret::new(stored.token))?,
                born: Moment::at(stored.born)?,
                life: stored.life,
                exchange_id: stored.exchange_id,
                subject: stored.person.subject.as_deref().map(Into::into),
                probes: Default::default(),
            }),
            person: stored.person,
        })
    }
}
