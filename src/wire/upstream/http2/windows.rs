//! How much the server may send ahead: enough for a fast download, and little for stalled ones.
//!
//! A stream's window comes back as its app reads. Streams' windows are wide only under a lease, and
//! only until their apps have left that much unread. From then on the connection's window comes
//! back at once, so that a stalled stream holds up no other. `h2` has one size for all streams, so
//! the pool keeps other downloads away from a connection that has one, or has become slow.

use h2::client::Builder;

use super::pipe::Protocol;
use crate::base::shares::{Holder, Lease, Use};

const NARROW: u32 = 32 * 1024;
const WIDE: u32 = 8 * 1024 * 1024;
/// What the streams can come to hold beyond a narrow window each, with all that is on its way.
const LEASE: usize = WIDE as usize + 512 * 1024;
/// More than one stream can hold.
const CONGESTED: usize = WIDE as usize + 256 * 1024;
const MAX_WINDOW: usize = i32::MAX as usize;

pub struct Windows {
    /// What the server was last told.
    window: u32,
    /// Received, and not yet given to an app.
    pub held: usize,
    /// Streams with a large reply.
    pub downloads: usize,
    lease: Lease,
    has_downloads: bool,
    /// A worn connection may carry a quiet stream for hours, and must not keep its lease for that.
    is_dormant: bool,
    /// These two since the last review.
    received: usize,
    was_wide: bool,
}

impl Windows {
    pub fn new(has_downloads: bool) -> Self {
        let mut lease = Lease::empty(Use::Windows, Holder::PROXY);
        let is_wide = has_downloads && lease.resize(LEASE);
        Self {
            window: if is_wide { WIDE } else { NARROW },
            held: 0,
            downloads: 0,
            has_downloads,
            lease,
            is_dormant: false,
            received: 0,
            was_wide: is_wide,
        }
    }

    pub fn announce<'b>(&self, builder: &'b mut Builder) -> &'b mut Builder {
        builder
            .initial_window_size(self.window)
            .initial_connection_window_size(LEASE as u32)
    }

    pub fn is_congested(&self) -> bool {
        self.held > CONGESTED
    }

    pub fn is_lent(&self) -> bool {
        self.window == WIDE && self.downloads > 0
    }

    pub fn is_slow(&self) -> bool {
        self.window == NARROW || self.downloads > 0 || self.held > LEASE / 4
    }

    /// Whether there may be something to [`adjust`](Self::adjust).
    pub fn note_received(&mut self, bytes: usize) -> bool {
        self.received = self.received.saturating_add(bytes);
        self.is_dormant &= self.received < NARROW as usize;
        self.wanted() != self.window
    }

    pub fn adjust(&mut self, protocol: &mut Protocol) {
        let wanted = self.wanted();
        // It fails while the server has yet to confirm the last change.
        if wanted != self.window && protocol.set_initial_window_size(wanted).is_ok() {
            self.window = wanted;
            self.was_wide |= wanted == WIDE;
        }
        let covered = match self.window {
            WIDE => 0,
            _ => self.held,
        };
        protocol.set_target_window_size((LEASE + covered).min(MAX_WINDOW) as u32);
    }

    fn wanted(&mut self) -> u32 {
        let may_be_wide = match self.window {
            _ if self.is_dormant || !self.has_downloads => false,
            WIDE => !self.is_congested(),
            _ => self.held <= LEASE / 4 && self.lease.resize(LEASE),
        };
        if may_be_wide { WIDE } else { NARROW }
    }

    /// Called every few seconds, by when all that a wide window allowed has come.
    pub fn review(&mut self, is_worn: bool) {
        self.is_dormant = is_worn && std::mem::take(&mut self.received) < NARROW as usize;
        if !std::mem::replace(&mut self.was_wide, self.window == WIDE) {
            self.lease.shrink_to(self.held);
        }
    }
}
