//! All that a ledger can be asked. Each operation happens as a whole or not at all, and needs
//! nothing from its caller midway, so that a store on the network can do it in one trip.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::counts::{Charge, Debit, Outcome};
use super::grant::{Grant, OpenGrant};
use crate::base::key::Key;
use crate::base::problem::Problem;
use crate::identity::Voucher;

/// Which grants to revoke.
pub enum Revoked<'a> {
    One(Key),
    /// All of a user's, or those with this label.
    OfUser(Key, Option<&'a str>),
}

/// What came of a call.
pub struct Settlement {
    /// For the grants of its chain: each with one of its names, and what that gains.
    pub values: Vec<(Key, String, Vec<String>)>,
    /// Whether it was a run, whose outcome is now known.
    pub ends_run: bool,
}

#[derive(serde::Serialize)]
pub struct StoreStatus {
    pub address: String,
    pub name: String,
    /// A short hash of each key, in the file's order.
    pub keys: Vec<String>,
    /// These two are `None` until the store has been reached.
    pub survives_restart: Option<bool>,
    /// Its policy, unless that is to evict nothing.
    pub eviction: Option<String>,
    pub error: Option<String>,
}

/// Times are given as lengths, since the ledger's own clock decides.
#[async_trait]
pub trait Ledger: Send + Sync {
    /// Gives back the grants that ended to make way for it.
    async fn issue(
        &self,
        grant: Arc<Grant>,
        voucher: Voucher,
        life: Duration,
    ) -> Result<Vec<Arc<Grant>>, Problem>;

    /// It ends with its parent, or after `life`. Gives back how long that is for now.
    async fn issue_child(&self, grant: Arc<Grant>, life: Duration) -> Result<Duration, Problem>;

    /// A grant that has ended is found for a while too, so that the trail can name its calls.
    async fn open(&self, grant: Key) -> Result<OpenGrant, Problem>;

    /// For a ledger that makes its callers wait: what it knows of a grant already, which may be stale.
    fn copy_of(&self, _grant: Key) -> Option<Arc<Grant>> {
        None
    }

    /// `life` replaces what is left, for its descendants too. It fails if the grant has ended.
    async fn extend(&self, grant: Key, voucher: Voucher, life: Duration) -> Result<(), Problem>;

    /// Keeps a newer token with a grant, whose JWT may be too old to get it again. It does nothing if
    /// an extension has brought another JWT meanwhile.
    async fn renew(&self, grant: Key, voucher: Voucher);

    /// It ends their descendants too, and gives back all that were live or had a call open.
    async fn revoke(&self, which: Revoked<'_>) -> Result<Vec<Arc<Grant>>, Problem>;

    /// Makes all of the debits or none. It fails if the call's `grant` has ended. A run is
    /// unsettled from then on.
    async fn charge(
        &self,
        grant: Option<&Grant>,
        debits: &[Debit],
        is_run: bool,
    ) -> Result<Outcome, Problem>;

    /// For a call that never left.
    async fn refund(&self, charge: Charge);

    /// Whether all of its values were kept.
    async fn settle(&self, grant: &Grant, settlement: Settlement) -> bool;

    /// How much has been spent of each.
    async fn spent(&self, debits: &[Debit]) -> Result<Vec<u64>, Problem>;

    /// `None` where that would take a pass over a whole store.
    fn live_grants(&self) -> Option<usize>;

    fn store(&self) -> Option<StoreStatus>;

    /// Lets go of what it no longer needs.
    fn sweep(&self);
}
