//! A file that is opened again once something has moved or removed it.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub struct ReopeningFile {
    path: PathBuf,
    identity: (u64, u64),
    /// As it was found.
    is_in_mid_line: bool,
    file: File,
}

impl ReopeningFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o640)
            // A pipe with no reader must be an error, not a start that hangs.
            .custom_flags(rustix::fs::OFlags::NONBLOCK.bits().cast_signed())
            .open(path)?;
        Ok(Self {
            path: path.to_owned(),
            identity: identity(&file.metadata()?),
            is_in_mid_line: ends_in_mid_line(path).unwrap_or(false),
            file,
        })
    }

    pub fn check(path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let folder = path.with_file_name(".");
        let target = if path.exists() { path } else { &folder };
        Ok(rustix::fs::access(target, rustix::fs::Access::WRITE_OK)?)
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// As a crash or a full disk leaves it. A pipe has no length.
fn ends_in_mid_line(path: &Path) -> io::Result<bool> {
    let mut last = *b"\n";
    if let Some(end) = path.metadata()?.len().checked_sub(1) {
        File::open(path)?.read_exact_at(&mut last, end)?;
    }
    Ok(last != *b"\n")
}

impl Write for ReopeningFile {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        if !(self.path.metadata()).is_ok_and(|file| identity(&file) == self.identity) {
            *self = Self::open(&self.path)?;
        }
        if self.is_in_mid_line {
            self.file.write_all(b"\n")?;
            self.is_in_mid_line = false;
        }
        self.file.write(lines)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
