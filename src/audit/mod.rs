//! The audit trail: one JSON object a line, for each call, exchange, grant and change of policy.

mod event;
mod reopening_file;

use std::fs::File;
use std::io;

use prometheus::IntCounter;

pub use event::{
    Capped, Ending, Event, Fields, GrantFields, GrantLine, Id, LayerInForce, MCP_FIELDS, Request,
    Time,
};
use reopening_file::ReopeningFile;

use crate::base::line_writer::LineWriter;
use crate::base::problem::{Code, Problem};
use crate::base::shares::{Holder, Lease, Use};
use crate::config::{AuditOutput, AuditSettings, ConfigError};

#[derive(Clone)]
pub struct Audit(LineWriter);

impl Audit {
    /// `None` if the trail is off.
    pub fn open(settings: &AuditSettings, lost: IntCounter) -> Result<Option<Self>, ConfigError> {
        let tell_loss = |count| {
            let time = Time::now();
            Event::Lost { time, count }.to_line()
        };
        let writer = match &*settings.output {
            AuditOutput::Off => return Ok(None),
            AuditOutput::Stdout => rustix::io::fcntl_dupfd_cloexec(io::stdout(), 0)
                .map_err(Into::into)
                .and_then(|out| LineWriter::spawn("audit", File::from(out), lost, tell_loss)),
            AuditOutput::File(path) => ReopeningFile::open(path)
                .and_then(|file| LineWriter::spawn("audit", file, lost, tell_loss)),
        };
        let writer = writer.map_err(|error| unwritable(settings, &error))?;
        tokio::spawn(writer.clone().serve_waiters());
        Ok(Some(Self(writer)))
    }

    /// Whether `open` would work. It creates nothing, since the proxy may run as another user.
    pub fn check(settings: &AuditSettings) -> Result<(), ConfigError> {
        let AuditOutput::File(path) = &*settings.output else {
            return Ok(());
        };
        ReopeningFile::check(path).map_err(|error| unwritable(settings, &error))
    }

    /// For what the proxy does of its own accord.
    pub fn record(&self, event: &Event<'_>) {
        let line = event.to_line();
        self.write(&line, Lease::take(Use::Trail, Holder::PROXY, line.len()));
    }

    /// With no `room` the line is lost, and a `lost` line counts it.
    pub fn write(&self, line: &[u8], room: Option<Lease>) {
        self.0.push(line, room);
    }

    /// Returns once the system has the line. If that takes too long, it stays queued.
    pub async fn write_now(&self, line: &[u8], room: Lease) -> Result<(), Problem> {
        match self.0.written(self.0.push(line, Some(room))).await {
            true => Ok(()),
            false => Err(self.unavailable()),
        }
    }

    pub fn trouble(&self) -> Option<Problem> {
        self.0.is_failing().then(|| self.unavailable())
    }

    fn unavailable(&self) -> Problem {
        let why = (self.0.error()).unwrap_or_else(|| "its reader or its disk has stalled".into());
        Code::AuditUnavailable.because(
            format!("The audit trail can't be written: {why}"),
            "Free its disk or mend its reader, and the proxy recovers by itself",
        )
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
