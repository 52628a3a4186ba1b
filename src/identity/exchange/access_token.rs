//! An access token, and how long it may be used.

use std::time::{Duration, SystemTime};

use super::probe::Probes;
use crate::audit::Id;
use crate::base::clock::Moment;
use crate::base::secret::Bearer;

/// Room for the trip to the upstream and for its clock.
const MARGIN: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct AccessToken {
    pub bearer: Bearer,
    /// When the exchange was sent, since the server's count can't have started earlier.
    pub born: Moment,
    pub life: Duration,
    pub exchange_id: Id,
    /// Shortened by `text::bounded`, which keeps different subjects apart.
    pub subject: Option<String>,
    pub probes: Probes,
}

impl AccessToken {
    /// The age from which it is no longer attached.
    pub fn usable_life(&self) -> Duration {
        self.life - MARGIN.min(self.life / 10)
    }

    pub fn usable_for(&self) -> Duration {
        self.usable_life().saturating_sub(self.born.age())
    }

    pub fn is_usable(&self) -> bool {
        !self.usable_for().is_zero()
    }

    pub fn expires_at(&self) -> SystemTime {
        self.born.wall + self.life
    }
}
