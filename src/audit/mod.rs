//! The audit trail: one JSON object a line, for each call, exchange, grant and change of policy.

mod event;
mod reopening_file;

use std::fs::File;
use std::io::{self, Write};

use serde::Serialize;

pub use event::{CallLine, Event, Fields, GrantLine, Id, LayerInForce, MCP_FIELDS, Time};
use reopening_file::ReopeningFile;

use crate::base::line_writer::LineWriter;
use crate::config::{AuditOutput, AuditSettings, ConfigError};

const BACKLOG_BYTES: usize = 2 * 1024 * 1024;

#[derive(Clone)]
pub struct Audit(LineWriter);

impl Audit {
    /// `None` if the trail is off.
    pub fn open(
        settings: &AuditSettings,
        lost: prometheus::IntCounter,
    ) -> Result<Option<Self>, ConfigError> {
        let writer = match &*settings.output {
            AuditOutput::Off => return Ok(None),
            AuditOutput::Stdout => rustix::io::fcntl_dupfd_cloexec(std::io::stdout(), 0)
                .map_err(Into::into)
                .and_then(|stdout| {
                    LineWriter::spawn("audit", File::from(stdout), BACKLOG_BYTES, lost)
                }),
            AuditOutput::File(path) => ReopeningFile::open(path)
                .and_then(|file| LineWriter::spawn("audit", file, BACKLOG_BYTES, lost)),
        };
        writer
            .map(|writer| Some(Self(writer)))
            .map_err(|error| unwritable(settings, &error))
    }

    /// Whether `open` would work. It creates nothing, since the proxy may run as another user.
    pub fn check(settings: &AuditSettings) -> Result<(), ConfigError> {
        let AuditOutput::File(path) = &*settings.output else {
            return Ok(());
        };
        ReopeningFile::check(path).map_err(|error| unwritable(settings, &error))
    }

    pub fn record(&self, event: &Event<'_>) {
        self.write(event);
    }

    pub fn record_call(&self, line: &CallLine<'_>) {
        self.write(line);
    }

    fn write(&self, line: &impl Serialize) {
        self.0.push(|queue| {
            let mut json = serde_json::Serializer::with_formatter(&mut *queue, OneLine);
            // Writing these types to memory can't fail.
            _ = line.serialize(&mut json);
            queue.push(b'\n');
        });
    }

    pub fn flush(&self) {
        self.0.flush();
    }
}

fn unwritable(settings: &AuditSettings, error: &io::Error) -> ConfigError {
    let fix = "Choose stdout, or a file in a folder that exists and is writable";
    settings
        .output
        .place
        .invalid(format!("cannot write there: {error}. {fix}"))
}

/// Also escapes what JSON allows, but a terminal obeys or a log shipper takes for a line end.
struct OneLine;

impl serde_json::ser::Formatter for OneLine {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
        let is_plain = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        while !is_plain && let Some((at, c)) = text.char_indices().find(|(_, c)| is_unsafe(*c)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}
