//! Runs work that may hang on a thread, and bounds the threads that one path can leave hanging.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{timeout, timeout_at};

use crate::base::fingerprint::fingerprint;

const MAX_HUNG_ON_ONE_FILE: usize = 4;
const MAX_HUNG_ON_ONE_PATH: usize = 256;

/// The reads that are under way, for each path.
static TURNS: Mutex<BTreeMap<PathBuf, Vec<Call>>> = Mutex::new(BTreeMap::new());
static TURN_ENDED: Notify = Notify::const_new();

/// Runs `work`, which may block on the turn's path. At the deadline the error is `TimedOut`.
pub async fn run<T: Send + 'static>(
    path: &Path,
    deadline: tokio::time::Instant,
    work: impl FnOnce(&Turn) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let finished = async {
        let turn = Turn::wait_for(path).await;
        let (sender, outcome) = oneshot::channel();
        let thread = thread::Builder::new().name("files".to_owned());
        thread.spawn(move || _ = sender.send(work(&turn)))?;
        outcome.await.map_err(io::Error::other)?
    };
    (timeout_at(deadline, finished).await).unwrap_or_else(|_| Err(hangs()))
}

fn hangs() -> io::Error {
    let cause = "reading it took too long, as on a network volume that is down";
    io::Error::new(io::ErrorKind::TimedOut, cause)
}

/// Differs for another file, and after any write to this one.
pub(super) fn version(file: &Metadata) -> u64 {
    let times = (file.modified().ok(), file.ctime(), file.ctime_nsec());
    fingerprint((file.dev(), file.ino(), file.size(), times))
}

struct Call {
    started: Instant,
    file: Option<u64>,
}

/// The right to block one thread on a path.
pub struct Turn {
    path: PathBuf,
    started: Instant,
}

impl Turn {
    /// One at a time, unless those before it hang.
    async fn wait_for(path: &Path) -> Self {
        loop {
            let ended = TURN_ENDED.notified();
            match Self::take(path.to_owned()) {
                Ok(turn) => return turn,
                Err(wait) => _ = timeout(wait, ended).await,
            }
        }
    }

    fn take(path: PathBuf) -> Result<Self, Duration> {
        let mut turns = TURNS.lock();
        let calls = turns.entry(path.clone()).or_default();
        let left = |last: &Call| pause_after(calls.len()).checked_sub(last.started.elapsed());
        if let Some(wait) = calls.last().and_then(left) {
            return Err(wait);
        }
        let started = Instant::now();
        calls.push(Call {
            started,
            file: None,
        });
        Ok(Self { path, started })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Spends no more threads on a file that is known to hang, so its successor is read at once.
    pub(super) fn claim(&self, file: &Metadata) -> io::Result<()> {
        let file = Some(version(file));
        let mut turns = TURNS.lock();
        let calls = turns.entry(self.path.clone()).or_default();
        if calls.iter().filter(|call| call.file == file).count() >= MAX_HUNG_ON_ONE_FILE {
            return Err(hangs());
        }
        if let Some(own) = calls.iter_mut().find(|call| call.started == self.started) {
            own.file = file;
        }
        Ok(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut turns = TURNS.lock();
        let calls = turns.entry(self.path.clone()).or_default();
        calls.retain(|call| call.started != self.started);
        if calls.is_empty() {
            turns.remove(&self.path);
        }
        TURN_ENDED.notify_waiters();
    }
}

/// A path that hangs may lead elsewhere by now, so it is tried again, but ever more seldom: a
/// minute of hangs takes about 25 threads, and an hour 100.
fn pause_after(hung: usize) -> Duration {
    match hung {
        MAX_HUNG_ON_ONE_PATH.. => Duration::from_secs(u32::MAX.into()),
        _ => Duration::from_millis(1000.max(10 * hung * hung) as u64),
    }
}
