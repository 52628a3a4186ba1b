//! One run of the script.

use async_trait::async_trait;

use crate::base::problem::Problem;
use crate::ledger::operations::StoreStatus;

pub const SCRIPT: &str = include_str!("script.lua");

pub struct Step<'a> {
    pub operation: &'a str,
    /// As JSON.
    pub given: String,
    /// Whether a full store should refuse it.
    pub grows: bool,
}

/// What runs the script. The simulation has one of its own, with a paused clock.
#[async_trait]
pub trait Steps: Send + Sync {
    /// With no step, it only tries the connection.
    async fn take(&self, step: Option<&Step<'_>>) -> Result<redis::Value, Problem>;

    fn status(&self) -> StoreStatus;
}
