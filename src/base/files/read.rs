//! Reads by a deadline. A call into a dead network volume can't be cancelled, so each runs on a
//! blocking thread. Calls for the same thing take turns, so that only one thread can hang on it.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};
use zeroize::Zeroizing;

use crate::base::fingerprint::fingerprint;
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
    let file = run(path, deadline, Path::metadata).await?;
    // Opening a pipe would block until someone writes to it.
    if !file.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let path = path.to_owned();
    let read = move || text::read(File::open(path)?, limit);
    // The turn is the file's and not the path's, so that one that hangs can be replaced.
    in_turn(version(&file), deadline, read).await
}

/// Runs `work`, which may block on `path`. At the deadline the error is `TimedOut`.
pub async fn run<T: Send + 'static>(
    path: &Path,
    deadline: Instant,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let path = path.to_owned();
    in_turn(fingerprint(&path), deadline, move || work(&path)).await
}

/// Differs for another file, and after any write to this one.
pub(super) fn version(file: &Metadata) -> u64 {
    let times = (file.modified().ok(), file.ctime(), file.ctime_nsec());
    fingerprint((file.dev(), file.ino(), file.size(), times))
}

async fn in_turn<T: Send + 'static>(
    subject: u64,
    deadline: Instant,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let finished = async {
        let turn = queue_for(subject).lock_owned().await;
        let outcome = spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        outcome.await.map_err(io::Error::other)?
    };
    let cause = "reading it took too long, as on a network volume that is down";
    let outcome = timeout_at(deadline, finished).await;
    outcome.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, cause))?
}

fn queue_for(subject: u64) -> Arc<Mutex<()>> {
    static QUEUES: parking_lot::Mutex<BTreeMap<u64, Arc<Mutex<()>>>> =
        parking_lot::Mutex::new(BTreeMap::new());
    let mut queues = QUEUES.lock();
    queues.retain(|_, queue| Arc::strong_count(queue) > 1);
    queues.entry(subject).or_default().clone()
}
