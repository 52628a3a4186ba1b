//! A folder of policy files. A file that breaks keeps its last good rules.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::layer::Loaded;
use crate::base::fingerprint::fingerprint;
use crate::base::text::{self, quote};
use crate::config::{ConfigError, LayerSettings, MAX_FILE_BYTES};

const MAX_FILES: usize = 256;
/// What editors and patches add to the name of a file's copy.
const COPIES: &[&str] = &[
    ".bak",
    ".orig",
    ".save",
    ".swp",
    ".tmp",
    "___jb_old___",
    "___jb_tmp___",
];
/// A file that is rewritten in place can be valid when half done, so it must stand still first.
const SETTLE: Duration = Duration::from_millis(50);
const SETTLE_TRIES: usize = 8;

#[derive(Clone)]
pub struct Folder {
    pub path: PathBuf,
    pub files: Vec<PolicyFile>,
    /// Folders inside it that are read for themselves, since `policy.dir` names them too.
    pub inner: Vec<PathBuf>,
    /// Why the folder itself could not be read last time.
    pub error: Option<String>,
}

#[derive(Clone)]
pub struct PolicyFile {
    pub layer: Arc<Loaded>,
    pub error: Option<String>,
    /// Of the text that was last read, unless that failed.
    read: Option<u64>,
}

/// Each entry's path, with its text or why there is none.
type Listing = Vec<(PathBuf, Result<String, String>)>;

impl Folder {
    pub fn unread(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            files: Vec::new(),
            inner: Vec::new(),
            error: None,
        }
    }

    pub fn errors(&self) -> impl Iterator<Item = &String> {
        let of_files = self.files.iter().filter_map(|file| file.error.as_ref());
        self.error.iter().chain(of_files)
    }

    /// Whether a file at `path` would be one of its layers.
    pub fn lists(&self, path: &Path) -> bool {
        let folder = path.with_file_name(".").canonicalize().ok();
        is_read(path) && folder.is_some_and(|folder| self.path.canonicalize().ok() == Some(folder))
    }

    /// Whether reading again might mend something, even with no change to be seen.
    pub fn had_read_error(&self) -> bool {
        self.error.is_some() || self.files.iter().any(|file| file.read.is_none())
    }

    pub fn failed(mut self, error: &io::Error) -> Self {
        self.error = Some(format!(
            "Cannot read the folder {}, which policy.dir names: {error}. It must exist, and may \
             be empty.",
            quote(&self.path.to_string_lossy())
        ));
        self
    }

    /// It blocks.
    pub fn read(self) -> Self {
        let listing = self.list();
        self.updated(listing)
    }

    /// Like [`read`](Self::read), for a folder that someone may be writing to.
    pub fn read_settled(self) -> Self {
        let mut listing = self.list();
        for _ in 0..SETTLE_TRIES {
            std::thread::sleep(SETTLE);
            let earlier = std::mem::replace(&mut listing, self.list());
            if earlier.as_ref().ok() == listing.as_ref().ok() {
                break;
            }
        }
        self.updated(listing)
    }

    fn updated(self, listing: io::Result<Listing>) -> Self {
        let listing = match listing {
            Ok(listing) => listing,
            Err(error) => return self.failed(&error),
        };
        let files = listing.into_iter();
        Self {
            files: files.map(|(path, text)| self.file(&path, text)).collect(),
            error: None,
            ..self
        }
    }

    fn list(&self) -> io::Result<Listing> {
        let mut paths = Vec::new();
        for entry in self.path.read_dir()? {
            let path = entry?.path();
            let is_listed = || {
                path.canonicalize()
                    .is_ok_and(|path| self.inner.contains(&path))
            };
            if is_read(&path) && !(path.is_dir() && (has_no_files(&path) || is_listed())) {
                paths.push(path);
            }
            if paths.len() > MAX_FILES {
                return Err(io::Error::other(format!(
                    "it has more than the limit of {MAX_FILES} files"
                )));
            }
        }
        paths.sort();
        let with_text = |path: PathBuf| (path.clone(), read_text(&path));
        Ok(paths.into_iter().map(with_text).collect())
    }

    fn file(&self, path: &Path, text: Result<String, String>) -> PolicyFile {
        let name = layer_name(path);
        let old = self.files.iter().find(|file| file.layer.name == name);
        let read = text.as_ref().ok().map(fingerprint);
        if let Some(old) = old.filter(|old| read.is_some() && old.read == read) {
            return old.clone();
        }
        let (layer, error) = match text.and_then(|text| parse(path, &text).map_err(|error| error.0))
        {
            Ok(layer) => (Arc::new(layer), None),
            Err(error) => {
                let last_good = old.map(|old| old.layer.clone());
                (
                    last_good.unwrap_or_else(|| Loaded::broken(&name).into()),
                    Some(error),
                )
            }
        };
        PolicyFile { layer, error, read }
    }
}

/// Reads one policy file. It blocks.
pub fn read_file(path: &Path) -> Result<Loaded, ConfigError> {
    parse(path, &read_text(path).map_err(ConfigError)?)
}

fn parse(path: &Path, text: &str) -> Result<Loaded, ConfigError> {
    let settings = LayerSettings::parse(path, text)?;
    if settings.allow.is_none() && settings.deny.is_empty() && settings.limits.is_empty() {
        return Err(ConfigError(format!(
            "The policy file {} has no allow, deny or limits, so it would restrict nothing. If \
             that is meant, give it an empty deny list, or remove it.",
            quote(&path.to_string_lossy())
        )));
    }
    Loaded::load(&layer_name(path), &settings)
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
    let is_copy = COPIES.iter().any(|suffix| {
        let original = name.strip_suffix(suffix);
        original.is_some_and(|original| path.with_file_name(original).is_file())
    });
    !is_copy && !matches!(name.as_bytes(), [b'.', ..] | [.., b'~'] | [b'#', .., b'#'])
}

fn has_no_files(folder: &Path) -> bool {
    // Such as `lost+found`, which only root may read.
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    !entries.any(|entry| is_read(&entry.path()))
}

fn read_text(path: &Path) -> Result<String, String> {
    let name = quote(&path.to_string_lossy());
    if path.is_dir() {
        return Err(format!(
            "{name} is a folder, so the rules in it would not apply. Add it to policy.dir, or \
             start its name with a dot."
        ));
    }
    let read = || match path.metadata()?.is_file() {
        true => text::read(File::open(path)?, MAX_FILE_BYTES),
        // Opening a pipe would block until someone writes to it.
        false => Err(io::Error::other("it is not a regular file")),
    };
    read().map_err(|error| {
        format!("Cannot read the file {name}: {error}. Make it a TOML or YAML file that the proxy's user can read.")
    })
}
