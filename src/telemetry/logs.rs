//! Logs, to stderr.

use std::io::{self, IsTerminal, Write};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, fmt};

use super::Metrics;
use crate::base::line_writer::LineWriter;
use crate::base::shares::{Holder, Lease, Use};
use crate::config::{LogFormat, LogSettings};

/// Writes what is still queued when dropped.
pub struct Logs(LineWriter);

impl Logs {
    pub fn start(settings: &LogSettings, metrics: &Metrics) -> io::Result<Self> {
        // A descriptor of its own, so that a stalled reader never holds the lock on `stderr()`.
        let stderr = std::fs::File::from(rustix::io::fcntl_dupfd_cloexec(io::stderr(), 0)?);
        let lost = metrics.logs_dropped.clone();
        let writer = LineWriter::spawn("logs", stderr, lost, |_| Vec::new())?;
        let queue = Queue(writer.clone());
        let lines = fmt::layer()
            .with_target(false)
            .with_writer(move || queue.clone());
        let usual = match io::stderr().is_terminal() {
            true => LogFormat::Text,
            false => LogFormat::Json,
        };
        let lines = match settings.format.unwrap_or(usual) {
            LogFormat::Json => lines
                .json()
                .flatten_event(true)
                .with_span_list(false)
                .boxed(),
            LogFormat::Text => lines.boxed(),
        };
        // Only our own events, at any level: libraries log raw requests, tokens included.
        let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), *settings.level);
        let subscriber = tracing_subscriber::registry().with(lines).with(own);
        tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
        Ok(Self(writer))
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        self.0.flush();
    }
}

/// The formatter hands over each event as one whole line.
#[derive(Clone)]
struct Queue(LineWriter);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let room = Lease::take(Use::Logs, Holder::PROXY, line.len());
        self.0.push(line, room);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
