//! The stop file.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use crate::base::text;

const MAX_READ_BYTES: u64 = 4096;

/// The reason to refuse every call, if there is one. It blocks.
pub fn read(path: &Path) -> io::Result<Option<String>> {
    let metadata = match path.metadata() {
        // A link that leads nowhere is a file that can't be read.
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => return Ok(None),
        found => found?,
    };
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    } else if metadata.len() == 0 {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_READ_BYTES)
        .read_to_end(&mut bytes)?;
    // Whatever it holds stops every call, so bytes that are not text are no error.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let mut lines = text.split(['\r', '\n']).map(str::trim);
    let reason = lines.find(|line| !line.is_empty());
    Ok(Some(text::printable(
        reason.unwrap_or("no reason was given"),
    )))
}

/// A stop file that can't be read is a stop too.
pub fn reason(read: io::Result<Option<String>>) -> Option<String> {
    read.unwrap_or_else(|error| Some(format!("its stop file can't be read ({error})")))
}
