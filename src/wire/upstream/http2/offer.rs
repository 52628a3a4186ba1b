//! Whether to offer HTTP/2, which a server can take and then ask to be spared.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use h2::Reason;

#[derive(Clone)]
pub struct Offer(Arc<AtomicBool>);

impl Offer {
    pub fn new(stands: bool) -> Self {
        Self(Arc::new(stands.into()))
    }

    pub fn stands(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Withdraws it for good if `error` asks for that, and says whether it does.
    pub(super) fn heed(&self, error: &h2::Error) -> bool {
        let is_declined = error.is_remote() && error.reason() == Some(Reason::HTTP_1_1_REQUIRED);
        if is_declined && self.0.swap(false, Ordering::Relaxed) {
            tracing::warn!(
                "The upstream asks for HTTP/1.1, so calls use that from now on. Set \
                 upstream.protocol to http1 to start with it."
            );
        }
        is_declined
    }
}
