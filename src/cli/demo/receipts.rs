//! The proxy's audit trail, read back through a pipe so that the demo needs no file.

use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::net::unix::pipe::Receiver;

use crate::cli::output::word;
use crate::sandbox::Error;

pub struct Receipts {
    lines: Lines<BufReader<Receiver>>,
    writer: PipeWriter,
}

impl Receipts {
    pub const HEADING: &str = "   USER      WORKFLOW    LABEL         EXECUTION OR ERROR";

    pub fn open() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let lines = BufReader::new(Receiver::from_owned_fd(reader.into())?).lines();
        Ok(Self { lines, writer })
    }

    /// For `audit.output`.
    pub fn path(&self) -> String {
        format!("/dev/fd/{}", self.writer.as_raw_fd())
    }

    /// The row of the next call to the API. Safe to cancel.
    pub async fn next(&mut self) -> Result<String, Error> {
        loop {
            let line = self.lines.next_line().await?.unwrap_or_default();
            let line: Value = serde_json::from_str(&line)?;
            if (line["path"].as_str()).is_none_or(|path| path.starts_with("/.swirls-proxy/")) {
                continue;
            }
            let outcome = line["results"]["executionId"].as_str();
            let outcome = outcome.or(line["error"].as_str());
            return Ok(format!(
                "   {:<9} {:<11} {:<13} {}",
                word(line["subject"].as_str()),
                word(line["arguments"]["workflowId"].as_str()),
                word(line["label"].as_str()),
                word(outcome.or(Some(&line["status"].to_string()))),
            ));
        }
    }
}
