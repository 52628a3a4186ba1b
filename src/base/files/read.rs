//! Reads a file's text by a deadline.

use std::fs::File;
use std::io;
use std::path::Path;

use tokio::time::Instant;
use zeroize::Zeroizing;

use super::turn::{Turn, run};
use crate::base::secret::Secret;
use crate::base::text;

const MAX_SECRET_FILE: usize = 128 * 1024;

/// Reads the one credential that a file holds, less the spaces and line ends around it.
pub async fn read_secret(path: &Path, deadline: Instant) -> io::Result<Secret> {
    let text = Zeroizing::new(read(path, MAX_SECRET_FILE, deadline).await?);
    match text.trim() {
        "" => Err(io::Error::other("it is empty")),
        secret => Ok(Secret::new(secret)),
    }
}

/// Reads a regular file, as [`text::read`] does.
pub async fn read(path: &Path, limit: usize, deadline: Instant) -> io::Result<String> {
    let read = move |turn: &Turn| {
        let metadata = turn.path().metadata()?;
        // Opening a pipe would block until someone writes to it.
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        turn.claim(&metadata)?;
        text::read(File::open(turn.path())?, limit)
    };
    run(path, deadline, read).await
}
