//! On the real clock, since the threads are real.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{fs, io};

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::time::{Instant, timeout};

use super::*;

const PATIENCE: Duration = Duration::from_secs(30);

async fn until_changed(watch: &Watch) {
    timeout(PATIENCE, watch.changed()).await.unwrap();
}

#[tokio::test]
async fn a_path_that_hangs_takes_one_thread_holds_up_no_other_and_recovers() {
    let folder = TempDir::new().unwrap();
    let [dead, other] = ["dead", "other"].map(|name| folder.path().join(name));
    let watch = Watch::new(&dead);
    until_changed(&watch).await;

    let (volume, deadline) = (
        Arc::new(Barrier::new(2)),
        Instant::now() + Duration::from_secs(1),
    );
    let crowd = (0..200).map(|_| {
        let volume = volume.clone();
        run(&dead, deadline, move |_| Ok(volume.wait()))
    });
    for outcome in join_all(crowd).await {
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
    assert_eq!(Arc::strong_count(&volume), 2);
    until_changed(&watch).await;

    let is_read = async |path: &Path| {
        fs::write(path, "back\n").unwrap();
        let crowd = (0..50).map(|_| read_secret(path, Instant::now() + PATIENCE));
        for secret in join_all(crowd).await {
            assert_eq!(secret.unwrap().expose(), "back");
        }
    };
    is_read(&other).await;
    volume.wait();
    is_read(&dead).await;
    until_changed(&watch).await;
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
