//! Notices changes by polling, which sees a swapped symlink and a rewrite alike, on any volume.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::read::{run, version};
use crate::base::clock;
use crate::base::fingerprint::fingerprint;

const PERIOD: Duration = Duration::from_secs(1);

/// Follows a file, or a folder and the entries in it, through any symlinks.
pub struct Watch {
    path: PathBuf,
    last_look: Mutex<Look>,
}

struct Look {
    ended: Instant,
    stamp: Option<u64>,
}

impl Watch {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let last_look = Mutex::new(Look {
            ended: Instant::now(),
            stamp: None,
        });
        Self {
            path: path.into(),
            last_look,
        }
    }

    /// Returns within about a second of a change, even one from before this call. Vanishing and
    /// hanging are changes. So that none is ever missed, it also returns after the first look, and
    /// once more when a change has settled: read the path, and compare. It is safe to cancel.
    pub async fn changed(&self) {
        let mut last = self.last_look.lock().await;
        loop {
            sleep_until(last.ended + PERIOD).await;
            let deadline = Instant::now() + PERIOD;
            let found = run(&self.path, deadline, |path| Ok(stamp(path))).await;
            let found = found.unwrap_or_else(|error| fingerprint(error.kind()));
            last.ended = Instant::now();
            if last.stamp.replace(found) != Some(found) {
                return;
            }
        }
    }
}

/// Differs whenever what is at `path` does.
fn stamp(path: &Path) -> u64 {
    let entries = path.read_dir().into_iter().flatten().map_while(Result::ok);
    let entries = entries.map(|entry| stamp_of_one(&entry.path()));
    entries.fold(stamp_of_one(path), u64::wrapping_add)
}

fn stamp_of_one(path: &Path) -> u64 {
    match path.metadata() {
        Ok(found) => fingerprint((path, version(&found), is_fresh(&found))),
        // A link that leads nowhere is not the same as nothing.
        Err(error) => fingerprint((path, error.kind(), path.is_symlink())),
    }
}

/// A file's times are coarse, so a write that closely follows another may leave no trace in them.
fn is_fresh(file: &Metadata) -> bool {
    let now = clock::to_unix(SystemTime::now()).cast_signed();
    now.abs_diff(file.ctime()) < 2
}
