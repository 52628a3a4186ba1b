//! On the real clock, since the threads are real.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io, thread};

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::time::{Instant, timeout};

use super::*;
use crate::base::fingerprint::fingerprint;

const PATIENCE: Duration = Duration::from_secs(30);

fn hang() -> ! {
    loop {
        thread::park();
    }
}

async fn until_changed(watch: &Watch) {
    timeout(PATIENCE, watch.changed()).await.unwrap();
}

#[tokio::test]
async fn a_crowd_at_a_path_that_hangs_takes_a_thread_a_second_and_starves_nothing() {
    let folder = TempDir::new().unwrap();
    let [dead, other] = ["dead", "other"].map(|name| folder.path().join(name));
    let (threads, started) = (Arc::new(AtomicUsize::new(0)), Instant::now());
    let crowd = (0..200).map(|_| {
        let threads = threads.clone();
        run::<()>(&dead, started + Duration::from_millis(1500), move |_| {
            threads.fetch_add(1, SeqCst);
            hang()
        })
    });
    for outcome in join_all(crowd).await {
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
    assert!(threads.load(SeqCst) <= 1 + started.elapsed().as_secs() as usize);

    for path in [other, dead] {
        fs::write(&path, "back\n").unwrap();
        let crowd = (0..50).map(|_| read_secret(&path, Instant::now() + PATIENCE));
        for secret in join_all(crowd).await {
            assert_eq!(secret.unwrap().expose(), "back");
        }
    }
}

#[tokio::test]
async fn each_way_to_change_a_file_or_a_folder_is_seen_and_quiet_is_not() {
    type Change = fn(&Path) -> io::Result<()>;
    let changes: [(&str, Change); 7] = [
        ("file", |at| fs::write(at.join("old/file"), "two")),
        ("file", |at| fs::rename(at.join("next"), at.join("..data"))),
        ("file", |at| fs::remove_file(at.join("old/file"))),
        ("late", |at| fs::write(at.join("late"), "")),
        ("", |at| fs::write(at.join("old/file"), "two")),
        ("", |at| fs::rename(at.join("next"), at.join("..data"))),
        ("", |at| fs::write(at.join("late"), "")),
    ];
    join_all(changes.map(async |(name, change)| {
        let folder = TempDir::new().unwrap();
        let at = folder.path();
        for version in ["old", "new"] {
            fs::create_dir(at.join(version)).unwrap();
            fs::write(at.join(version).join("file"), "one").unwrap();
        }
        for (target, link) in [("old", "..data"), ("new", "next"), ("..data/file", "file")] {
            symlink(target, at.join(link)).unwrap();
        }
        let watch = Watch::new(at.join(name));
        until_changed(&watch).await;
        let quiet = Duration::from_millis(3500);
        let settled = async { while timeout(quiet, watch.changed()).await.is_ok() {} };
        timeout(PATIENCE, settled).await.unwrap();
        change(at).unwrap();
        until_changed(&watch).await;
    }))
    .await;
}

#[tokio::test]
async fn a_watch_that_hangs_says_so_stops_no_other_and_recovers() {
    fn hang_while_marked(path: &Path) -> u64 {
        match fs::read(path).unwrap_or_default().as_slice() {
            b"dead" => hang(),
            content => fingerprint(content),
        }
    }
    let folder = TempDir::new().unwrap();
    let paths = ["a", "b", "c"].map(|name| folder.path().join(name));
    let watches = (paths.clone()).map(|path| Watch::stamping(path, hang_while_marked));
    join_all(watches.iter().map(until_changed)).await;

    for (index, content) in [
        (0, "dead"),
        (1, "dead"),
        (2, "new"),
        (0, "back"),
        (0, "new"),
    ] {
        fs::write(&paths[index], content).unwrap();
        until_changed(&watches[index]).await;
    }
}
