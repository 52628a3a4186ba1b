//! Who did what, as the server saw it.

use std::collections::VecDeque;

use axum::Json;
use axum::http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Shared, clipped, timestamp};

const MAX_ENTRIES: usize = 10_000;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) time: String,
    /// None if the caller proved no identity.
    pub(crate) subject: Option<String>,
    pub(crate) action: String,
    pub(crate) status: u16,
    /// The number of the access token that was issued or shown.
    pub(crate) token: Option<u64>,
}

#[derive(Default)]
pub(super) struct Trail(Mutex<VecDeque<Entry>>);

impl Trail {
    pub(super) fn record(
        &self,
        subject: Option<&str>,
        action: &str,
        status: StatusCode,
        token: Option<u64>,
    ) {
        let mut entries = self.0.lock();
        if entries.len() == MAX_ENTRIES {
            entries.pop_front();
        }
        entries.push_back(Entry {
            time: timestamp(),
            subject: subject.map(str::to_owned),
            action: clipped(action),
            status: status.as_u16(),
            token,
        });
    }
}

pub(super) async fn list(world: Shared) -> Json<VecDeque<Entry>> {
    Json(world.trail.0.lock().clone())
}

pub(super) async fn clear(world: Shared) -> StatusCode {
    world.trail.0.lock().clear();
    StatusCode::NO_CONTENT
}
