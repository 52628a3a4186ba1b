//! The files in the folders of `policy.dir`. A file that breaks keeps its last good rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::layer::{Loaded, MAX_RULE_BYTES};
use crate::base::fingerprint::fingerprint;
use crate::base::text::{self, quote};
use crate::config::{ConfigError, LayerSettings, MAX_FILE_BYTES};

const MAX_FILES: usize = 256;
/// For the files of all folders together.
const MAX_TEXT_BYTES: u64 = 4 * 1024 * 1024;
/// What editors and patches add to the name of a file's copy.
const COPIES: &str = ".bak .orig .save .swp .tmp ___jb_old___ ___jb_tmp___";
/// A file that is rewritten in place can be valid when half done, so it must stand still first.
const SETTLE: Duration = Duration::from_millis(50);
const SETTLE_TRIES: usize = 8;

#[derive(Clone, Default)]
pub struct Folders {
    pub paths: Vec<PathBuf>,
    files: BTreeMap<PathBuf, PolicyFile>,
    /// For each folder or file that could not be used last time.
    pub errors: BTreeMap<PathBuf, String>,
}

#[derive(Clone)]
struct PolicyFile {
    layer: Arc<Loaded>,
    /// Of the text that `layer` was made from.
    fingerprint: Option<u64>,
    /// Of the text that was last read.
    size: u64,
}

impl Folders {
    /// In the order of their folders.
    pub fn layers(&self) -> impl Iterator<Item = &Arc<Loaded>> {
        let mut files = Vec::from_iter(&self.files);
        files.sort_by_key(|(path, _)| self.paths.iter().position(|at| path.parent() == Some(at)));
        files.into_iter().map(|(_, file)| &file.layer)
    }

    fn names(&self, folder: &Path) -> bool {
        let mut named = self.paths.iter().flat_map(|path| path.canonicalize());
        (folder.canonicalize()).is_ok_and(|folder| named.any(|path| path == folder))
    }

    /// Their rules may take `room` bytes of memory. It blocks.
    pub fn read(&mut self, room: usize) {
        self.errors.clear();
        let mut listed = BTreeSet::new();
        for folder in &self.paths {
            if let Err(error) = self.list(folder).map(|files| listed.extend(files)) {
                let name = quote(&folder.to_string_lossy());
                let error = format!(
                    "Cannot read the folder {name}, which policy.dir names: {error}. It must \
                     exist, and may be empty."
                );
                self.errors.insert(folder.clone(), error);
            }
        }
        let is_unseen = |path: &Path| path.parent().is_some_and(|at| self.errors.contains_key(at));
        (self.files).retain(|path, _| listed.contains(path) || is_unseen(path));
        for path in listed {
            let mut file = self.files.remove(&path).unwrap_or_else(|| PolicyFile {
                layer: Loaded::broken(&layer_name(&path)).into(),
                fingerprint: None,
                size: 0,
            });
            if let Err(error) = self.update(&mut file, &path, room) {
                self.errors.insert(path.clone(), error.0);
            }
            self.files.insert(path, file);
        }
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in folder.read_dir()? {
            let path = entry?.path();
            if is_read(&path) && !(path.is_dir() && (has_no_files(&path) || self.names(&path))) {
                paths.push(path);
            }
            if paths.len() > MAX_FILES {
                let why = format!("it has more than the limit of {MAX_FILES} files");
                return Err(io::Error::other(why));
            }
        }
        // Refused as a whole, so that no time goes into compiling a part of it.
        if paths.iter().map(|path| size(path)).sum::<u64>() > MAX_TEXT_BYTES {
            return Err(io::Error::other("its files are over the limit of 4 MiB"));
        }
        Ok(paths)
    }

    /// `file` gets the room that the others leave, so one that grows can't push another out.
    fn update(&self, file: &mut PolicyFile, path: &Path, room: usize) -> Result<(), ConfigError> {
        let size = size(path);
        if size + self.files.values().map(|other| other.size).sum::<u64>() > MAX_TEXT_BYTES {
            return Err(ConfigError(format!(
                "With {}, the policy files together are over their limit of 4 MiB. Shorten them.",
                quote(&path.to_string_lossy())
            )));
        }
        let text = read_text(path)?;
        file.size = size;
        if file.fingerprint != Some(fingerprint(&text)) {
            let taken = self.files.values().map(|other| other.layer.bytes).sum();
            file.layer = parse(path, &text, room.saturating_sub(taken))?.into();
            file.fingerprint = Some(fingerprint(&text));
        }
        Ok(())
    }
}

/// Reads one policy file. It blocks.
pub fn read_file(path: &Path) -> Result<Loaded, ConfigError> {
    parse(path, &read_text(path)?, MAX_RULE_BYTES)
}

fn parse(path: &Path, text: &str, room: usize) -> Result<Loaded, ConfigError> {
    Loaded::load(&layer_name(path), &LayerSettings::parse(path, text)?, room)
}

/// Always with a slash, which the name of no other layer has.
fn layer_name(path: &Path) -> String {
    match path.to_string_lossy() {
        name if name.contains('/') => name.into_owned(),
        name => format!("./{name}"),
    }
}

/// Not what is hidden, nor what an editor keeps beside a file.
fn is_read(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut originals = COPIES.split(' ').filter_map(|end| name.strip_suffix(end));
    !originals.any(|original| path.with_file_name(original).is_file())
        && !matches!(name.as_bytes(), [b'.', ..] | [.., b'~'] | [b'#', .., b'#'])
}

fn size(file: &Path) -> u64 {
    file.metadata().map_or(0, |found| found.len())
}

fn has_no_files(folder: &Path) -> bool {
    // Such as `lost+found`, which only root may read.
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    !entries.any(|entry| is_read(&entry.path()))
}

fn read_text(path: &Path) -> Result<String, ConfigError> {
    let read = || {
        // Opening a pipe would block until someone writes to it.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        for _ in 0..SETTLE_TRIES {
            match path.metadata()?.modified()?.elapsed() {
                Ok(age) if age < SETTLE => std::thread::sleep(SETTLE - age),
                _ => break,
            }
        }
        text::read(File::open(path)?, MAX_FILE_BYTES)
    };
    read().map_err(|error| {
        let name = quote(&path.to_string_lossy());
        let fix = match path.is_dir() {
            true => "Add it to policy.dir, or start its name with a dot",
            false => "Make it a TOML or YAML file that the proxy's user can read",
        };
        ConfigError(format!("Cannot read the file {name}: {error}. {fix}."))
    })
}
