//! Waiting without guessing at the machine's speed.

use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `check` holds.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !check().await {
        assert!(Instant::now() < deadline, "gave up waiting for: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Turns a hang into a failure.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    match tokio::time::timeout(PATIENCE, future).await {
        Ok(value) => value,
        Err(_) => panic!("gave up waiting for: {what}"),
    }
}

/// Holds tasks back until a test opens it. Clones share their state.
#[derive(Clone, Default)]
pub struct Gate(CancellationToken);

impl Gate {
    pub fn open(&self) {
        self.0.cancel();
    }

    /// The future borrows nothing, so a script can move it into its reply.
    pub fn opened(&self) -> impl Future<Output = ()> + Send + use<> {
        self.0.clone().cancelled_owned()
    }

    /// Gives `value` once the gate is open.
    pub fn then<T: Send>(&self, value: T) -> impl Future<Output = T> + Send + use<T> {
        let opened = self.opened();
        async {
            opened.await;
            value
        }
    }
}
