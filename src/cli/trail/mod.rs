//! Reads a trail back from among whatever else a log holds.

mod line;
mod open_calls;
pub mod table;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use encoding_rs_io::DecodeReaderBytesBuilder;

pub use line::{Event, Line};
use open_calls::OpenCalls;

use super::output::{Fatal, counted, warn};
use crate::base::text;

/// Above what the proxy writes for the longest head.
const MAX_LINE_BYTES: u64 = 512 * 1024;

#[derive(clap::Args)]
pub struct Trail {
    /// Files that hold the trail. With none, or `-`, it is standard input
    #[arg(value_name = "AUDIT", default_value = "-", hide_default_value = true)]
    pub files: Vec<PathBuf>,
}

/// How many lines of each kind the input had.
#[derive(Default)]
pub struct Tally {
    pub not_blank: u64,
    pub whole: u64,
    pub damaged: u64,
}

impl Trail {
    /// A `start` is visited only if its call has no `request`, which takes the whole input to tell.
    pub fn read(&self, mut visit: impl FnMut(Line)) -> Result<Tally, Fatal> {
        let (mut tally, mut open) = (Tally::default(), OpenCalls::default());
        for path in &self.files {
            let add = |line, bytes| open.add(line, bytes, &mut visit);
            read_file(path, &mut tally, add).map_err(|error| {
                let path = text::quote(&path.to_string_lossy());
                Fatal::settings(format!("Cannot read the trail in {path}: {error}."))
            })?;
        }
        open.give_up(&mut visit);
        if tally.damaged > 0 {
            let damaged = counted(tally.damaged, "damaged line");
            warn(format!("Skipped {damaged} of the trail."));
        }
        Ok(tally)
    }

    /// Visits each call to the upstream once, with its method and path.
    pub fn calls(&self, mut visit: impl FnMut(&Line, &str, &str)) -> Result<Tally, Fatal> {
        self.read(|line| match line.call() {
            Some((method, path)) if !line.is_repeat => visit(&line, method, path),
            None if line.event == Event::Lost => warn(format!(
                "The proxy lost {} of the trail at {}, so calls may be missing here.",
                counted(line.count, "line"),
                line.time
            )),
            _ => {}
        })
    }
}

fn read_file(path: &Path, tally: &mut Tally, mut add: impl FnMut(Line, usize)) -> io::Result<()> {
    let bytes: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let mut input = BufReader::new(decoder.utf8_passthru(true).strip_bom(true).build(bytes));
    let (whole_before, mut has_binary, mut text) = (tally.whole, false, Vec::new());
    while (input.by_ref().take(MAX_LINE_BYTES)).read_until(b'\n', &mut text)? > 0 {
        if text.len() as u64 == MAX_LINE_BYTES && !text.ends_with(b"\n") {
            input.skip_until(b'\n')?;
        }
        has_binary |= text.contains(&0) || str::from_utf8(&text).is_err();
        tally.not_blank += u64::from(!text.trim_ascii().is_empty());
        // What `kubectl logs --prefix` or `--timestamps` puts before a line makes no difference.
        let json = memchr::memchr(b'{', &text).map_or(&[][..], |start| &text[start..]);
        if let Some(line) = Line::parse(json) {
            tally.whole += 1;
            add(line, json.len());
        } else if line::is_damaged(json) {
            tally.damaged += 1;
        }
        text.clear();
    }
    // Any program's log may hold some, so it is an error only where there is no audit line.
    if has_binary && tally.whole == whole_before {
        let fix = "If it is compressed, pipe it through `gzip -dc` or the like";
        return Err(io::Error::other(format!("{}. {fix}", text::NOT_TEXT)));
    }
    Ok(())
}
