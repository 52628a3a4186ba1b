//! Reads a trail back, of this release or the first, from among whatever else a log holds.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;
use serde_json::Value;

use crate::base::text;

/// Above what the proxy writes for the longest head.
const MAX_LINE_BYTES: u64 = 512 * 1024;

/// One line, of any event. Its text comes from agents, so none of it is fit to print as it is.
#[derive(Deserialize)]
pub struct Recorded {
    pub event: String,
    pub time: String,
    pub request_id: Option<String>,
    pub subject: Option<String>,
    pub subject_verified: Option<bool>,
    pub method: Option<String>,
    pub path: Option<String>,
    #[serde(default)]
    pub websocket: bool,
    pub status: Option<u16>,
    pub decision: Option<String>,
    pub error: Option<String>,
    pub label: Option<String>,
    pub rule: Option<String>,
    pub would_deny: Option<String>,
    pub arguments: Option<BTreeMap<String, Value>>,
    pub results: Option<BTreeMap<String, Value>>,
    pub action: Option<String>,
    pub grant_id: Option<String>,
    pub stopped: Option<String>,
}

impl Recorded {
    /// What `kubectl logs --prefix` or `--timestamps` puts before a line makes no difference.
    fn parse(line: &[u8], damaged: &mut u64) -> Option<Self> {
        let json = &line[memchr::memchr(b'{', line)?..];
        let Ok(mut recorded) = serde_json::from_slice::<Self>(json) else {
            *damaged += u64::from(json.starts_with(br#"{"event":"request""#));
            return None;
        };
        // The first release's lines show it in no other way.
        recorded.websocket |= recorded.status == Some(101);
        let is_ours = match &*recorded.event {
            "request" => recorded.decision.is_some(),
            "grant" => recorded.grant_id.is_some(),
            "probe" => recorded.path.is_some(),
            other => matches!(other, "exchange" | "policy"),
        };
        is_ours.then_some(recorded)
    }

    /// The method and path of a call that was meant for the upstream.
    pub fn call(&self) -> Option<(&str, &str)> {
        let call = self.method.as_deref().zip(self.path.as_deref());
        call.filter(|(_, path)| self.event == "request" && !path.contains("/.swirls-proxy/"))
    }

    /// `allowed`, `denied` or `refused`.
    pub fn was(&self, decision: &str) -> bool {
        self.decision.as_deref() == Some(decision)
    }

    /// Since 1970.
    pub fn at(&self) -> Option<Duration> {
        let time = humantime::parse_rfc3339(&self.time).ok()?;
        time.duration_since(UNIX_EPOCH).ok()
    }
}

pub struct Trail {
    unread: std::vec::IntoIter<PathBuf>,
    current: Option<Input>,
    line: Vec<u8>,
    /// Whether the input has had nothing but white space.
    pub is_blank: bool,
    pub lines: u64,
    /// Lines that begin as the trail's do, but are cut short or spoilt.
    pub damaged: u64,
}

struct Input {
    path: PathBuf,
    text: BufReader<Box<dyn Read>>,
    has_audit_line: bool,
    /// Any program's log may hold some, so it is an error only where there is no audit line.
    has_binary: bool,
}

impl Trail {
    /// No file, or `-`, is standard input.
    pub fn new(files: &[PathBuf]) -> Self {
        let files = match files {
            [] => vec!["-".into()],
            files => files.to_vec(),
        };
        Self {
            unread: files.into_iter(),
            current: None,
            line: Vec::new(),
            is_blank: true,
            lines: 0,
            damaged: 0,
        }
    }

    /// The next line of the trail. `before_waiting` runs whenever the input may be slow to come.
    pub fn next(&mut self, mut before_waiting: impl FnMut()) -> Result<Option<Recorded>, String> {
        loop {
            let Some(input) = &mut self.current else {
                let Some(path) = self.unread.next() else {
                    return Ok(None);
                };
                before_waiting();
                self.current = Some(Input::open(&path).map_err(|error| unreadable(&path, &error))?);
                continue;
            };
            if !input.text.buffer().contains(&b'\n') {
                before_waiting();
            }
            let line = &mut self.line;
            (input.read_line(line)).map_err(|error| unreadable(&input.path, &error))?;
            self.is_blank &= line.trim_ascii().is_empty();
            if line.is_empty() {
                self.current = None;
            } else if let Some(recorded) = Recorded::parse(line, &mut self.damaged) {
                input.has_audit_line = true;
                self.lines += 1;
                return Ok(Some(recorded));
            }
        }
    }
}

impl Input {
    fn open(path: &Path) -> io::Result<Self> {
        let bytes: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(path)?),
        };
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(bytes);
        Ok(Self {
            path: path.to_owned(),
            text: BufReader::with_capacity(64 * 1024, Box::new(text)),
            has_audit_line: false,
            has_binary: false,
        })
    }

    /// At the end `line` is empty. The rest of one that is too long is dropped.
    fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<()> {
        line.clear();
        let length = (&mut self.text)
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', line)?;
        if length as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            self.text.skip_until(b'\n')?;
        }
        self.has_binary |= line.contains(&0) || str::from_utf8(line).is_err();
        if line.is_empty() && self.has_binary && !self.has_audit_line {
            let fix = "If it is compressed, pipe it through `gzip -dc` or the like";
            return Err(io::Error::other(format!("{}. {fix}", text::NOT_TEXT)));
        }
        Ok(())
    }
}

fn unreadable(path: &Path, error: &io::Error) -> String {
    format!(
        "Cannot read the trail in {}: {error}.",
        text::quote(&path.to_string_lossy())
    )
}
