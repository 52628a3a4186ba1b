//! Secrets in files. Each is read for every use, so that a rotated one needs no restart.

use std::io::ErrorKind;
use std::path::Path;

use http::HeaderValue;
use tokio::time::Instant;

use crate::base::problem::{Code, Problem};
use crate::base::secret::Secret;
use crate::base::{files, text};

pub async fn read_secret(path: &Path, setting: &str, deadline: Instant) -> Result<Secret, Problem> {
    files::read_secret(path, deadline).await.map_err(|error| {
        let path = text::printable(&path.to_string_lossy());
        let fix = match error.kind() {
            ErrorKind::TimedOut => format!("Check the volume that {setting} is on"),
            _ => format!("Check {setting}, and that the proxy's user can read the file"),
        };
        Code::SourceUnavailable.because(format!("Cannot read {path}: {error}"), fix)
    })
}

/// A key in a file as a header's value. Unlike a password, a key never has quotes of its own.
pub async fn read_key(
    path: &Path,
    setting: &str,
    prefix: &str,
    deadline: Instant,
) -> Result<HeaderValue, Problem> {
    let saved = read_secret(path, setting, deadline).await?;
    let header = Secret::new(text::unquote(saved.expose())).header(prefix);
    header.ok_or_else(|| {
        let cause = format!("The file in {setting} holds more than one line");
        Code::SourceUnavailable.because(cause, "Leave only the key in it")
    })
}
