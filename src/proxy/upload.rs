//! Keeps what has been read of a call's body, so that the call can be sent again.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;

const MAX_PER_CALL: usize = 1024 * 1024;
const MAX_FOR_ALL_CALLS: usize = 16 * 1024 * 1024;

/// How much all calls keep together.
#[derive(Default)]
pub struct KeptBytes(AtomicUsize);

pub struct Upload<'a> {
    /// `None` once any of the body has been let go.
    kept: Option<Vec<u8>>,
    total: &'a KeptBytes,
}

impl<'a> Upload<'a> {
    pub fn new(request: &Parts, total: &'a KeptBytes) -> Self {
        let length = request.headers.get(CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        let may_fit = length.is_none_or(|length| length <= MAX_PER_CALL);
        Self {
            kept: may_fit.then(Vec::new),
            total,
        }
    }

    /// All of the body that was read so far, if all of it was kept.
    pub fn kept(&self) -> Option<&[u8]> {
        self.kept.as_deref()
    }

    pub fn keep(&mut self, piece: Bytes) {
        let Some(kept) = &mut self.kept else {
            return;
        };
        // One thread serves all calls, so nothing comes between this check and the addition.
        let total = self.total.0.load(Ordering::Relaxed) + piece.len();
        if kept.len() + piece.len() > MAX_PER_CALL || total > MAX_FOR_ALL_CALLS {
            return self.let_go();
        }
        self.total.0.fetch_add(piece.len(), Ordering::Relaxed);
        match kept.is_empty() {
            // Most bodies are one piece, whose memory is taken over with no copy.
            true => *kept = piece.into(),
            false => kept.extend_from_slice(&piece),
        }
    }

    pub fn let_go(&mut self) {
        if let Some(kept) = self.kept.take() {
            self.total.0.fetch_sub(kept.len(), Ordering::Relaxed);
        }
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.let_go();
    }
}
