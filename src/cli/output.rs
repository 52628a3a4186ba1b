//! What commands print, and how they end.

use std::fmt::Display;
use std::io::{self, Write};

pub use crate::base::problem::Fatal;
use crate::base::text::printable;

/// A command's exit status.
pub type Exit = Result<u8, Fatal>;
pub const SUCCESS: Exit = Ok(0);

/// A line on stdout. Unlike `println!`, it does not panic on a closed pipe.
pub fn print(line: impl Display) {
    try_print(line);
}

/// Whether anyone still reads. Any other failure ends the process, since a full disk must not pass
/// for a whole file.
pub fn try_print(line: impl Display) -> bool {
    match io::stdout().write_all(format!("{line}\n").as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            _ = writeln!(
                io::stderr(),
                "swirls-proxy: Cannot write the output: {error}."
            );
            std::process::exit(1)
        }
        written => written.is_ok(),
    }
}

/// A line on stderr, for a command whose stdout is its result.
pub fn warn(line: impl Display) {
    _ = writeln!(io::stderr(), "swirls-proxy: warning: {line}");
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

/// An agent's text as one word, which can't pass for another column, another row or a terminal's code.
pub fn word(text: Option<&str>) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-./:@|*%+".contains(c);
    match text {
        None => "-".to_owned(),
        Some(text) if text.chars().all(is_plain) && !matches!(text, "" | "-") => printable(text),
        Some(text) => format!(
            "\"{}\"",
            printable(&text.replace('\\', "\\\\").replace('"', "\\\""))
        ),
    }
}
