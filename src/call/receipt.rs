//! The few named fields of an RPC's input and output, or of an MCP message, that its line has.

use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use http::header::{ACCEPT_ENCODING, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use serde_json::Number;
use serde_json::value::{RawValue, to_raw_value};

use super::mcp;
use crate::audit::MCP_FIELDS;
use crate::base::memory::{Lease, Use};
use crate::base::secret::{self, Bearer};
use crate::config::AuditSettings;
use crate::rules;
use crate::rules::body::{self, Envelope, Found, Picked, Picker};
use crate::wire::http1::RequestHeader;
use crate::wire::upstream::Seen;

const ORPC_BATCH: &str = "x-orpc-batch";
const MAX_VALUE_CHARS: usize = 200;
const MAX_VALUE_BYTES: usize = MAX_VALUE_CHARS * char::MAX_LEN_UTF8;
/// Of a gzipped reply: the copy that is kept until it has passed, and what that may decode to.
const MAX_COPY_BYTES: usize = 256 * 1024;
const MAX_DECODED_BYTES: usize = 4 * 1024 * 1024;
/// Every connection may have this much of a copy.
const TINY_COPY: usize = 2 * 1024;

/// `None` is a value that can't be told.
pub type Values<'a> = Vec<(&'a str, Option<Box<RawValue>>)>;

pub struct Receipt<'a> {
    arguments: Wanted<'a>,
    /// Only an RPC has any.
    results: Option<Wanted<'a>>,
    input: Side<'a>,
    /// How much of the input has been seen.
    seen: usize,
    output: Side<'a>,
}

#[derive(Clone, Copy)]
struct Wanted<'a> {
    fields: &'a [String],
    envelope: Envelope,
}

enum Side<'a> {
    /// There is no body, or no successful reply.
    Nothing,
    /// What the server will read can't be told.
    Untold,
    /// JSON of which nothing has come yet, with the fields to pick.
    Awaited(Wanted<'a>),
    Plain(Box<Picker<'a>>),
    /// A condition has had the whole body read.
    Read(Vec<Picked>),
    Gzipped(Vec<u8>, Lease),
}

impl<'a> Receipt<'a> {
    /// `None` for a call that is neither an RPC nor MCP's.
    pub fn new(
        settings: &'a AuditSettings,
        request: &RequestHeader,
        has_body: bool,
    ) -> Option<Self> {
        let envelope = rules::envelope(request.uri.path());
        let wanted = |fields| Wanted { fields, envelope };
        let (arguments, results) = match envelope {
            Envelope::Rpc => (wanted(&settings.arguments), Some(wanted(&settings.results))),
            Envelope::None if mcp::is_at(request.uri.path()) => (wanted(&MCP_FIELDS), None),
            Envelope::None => return None,
        };
        let input = match body::why_not_in_body(request, envelope, has_body) {
            Some(_) => Side::Untold,
            None if request.headers.contains_key(ORPC_BATCH) => Side::Untold,
            None if has_body => Side::of(&request.headers, arguments),
            None => Side::Nothing,
        };
        Some(Self {
            arguments,
            results,
            input,
            seen: 0,
            output: Side::Nothing,
        })
    }

    /// Of the codings that the app takes, it leaves only gzip on offer.
    pub fn ask_for_readable_reply(&self, request: &mut RequestHeader) {
        if self.results.is_none_or(|results| results.fields.is_empty()) {
            return;
        }
        let is_gzip = |offer: &str| {
            let (coding, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
            let is_taken = weight.contains(|digit| matches!(digit, '1'..='9'));
            coding.trim().eq_ignore_ascii_case("gzip") && is_taken
        };
        let lists = request.headers.get_all(ACCEPT_ENCODING).iter();
        let mut offers = (lists.flat_map(HeaderValue::to_str)).flat_map(|list| list.split(','));
        match offers.any(is_gzip) {
            true => _ = request.insert_header(ACCEPT_ENCODING, HeaderValue::from_static("gzip")),
            false => _ = request.remove_header(&ACCEPT_ENCODING),
        }
    }

    pub fn input_fields(&self) -> &'a [String] {
        self.arguments.fields
    }

    /// Spares it a second pass over the request's body.
    pub fn take_input(&mut self, mut picked: Vec<Picked>) {
        for Picked { found, .. } in &mut picked {
            if matches!(found, Found::Text(text) | Found::Number(text) if text.len() > MAX_VALUE_BYTES)
            {
                *found = Found::Opaque;
            }
        }
        self.input = Side::Read(picked);
    }

    pub fn see(&mut self, seen: Seen<'_>) {
        match seen {
            Seen::Request(offset, piece) => {
                let unseen = self.seen.checked_sub(offset);
                let unseen = unseen
                    .and_then(|skip| piece.get(skip..))
                    .unwrap_or_default();
                self.seen += unseen.len();
                self.input.see(unseen);
            }
            Seen::ReplyHead(reply) => {
                if let Some(results) = self.results.filter(|_| reply.status.is_success()) {
                    self.output = Side::of(&reply.headers, results);
                }
            }
            Seen::Reply(piece) => self.output.see(piece),
        }
    }

    /// The arguments and the results. `bearer` is the call's token, which a reply might echo.
    /// A call that `was_cut` may have run, so its results are unknown rather than absent.
    pub fn finish(
        self,
        bearer: Option<&Bearer>,
        was_cut: bool,
    ) -> (Values<'a>, Option<Values<'a>>) {
        let input = match self.input {
            Side::Awaited(_) => Side::Untold,
            input => input,
        };
        let output = match self.output {
            Side::Nothing | Side::Awaited(_) if was_cut => Side::Untold,
            output => output,
        };
        let values = |side: Side<'_>, wanted: Wanted<'a>, left_out: &[Found]| -> Values<'a> {
            let mut picked = side.finish(wanted).map(Vec::into_iter);
            let values = wanted.fields.iter().filter_map(|field| {
                let value = match &mut picked {
                    Some(picked) => match picked.next()? {
                        Picked {
                            is_retyped: true, ..
                        } => None,
                        Picked { found, .. } if left_out.contains(&found) => return None,
                        Picked { found, .. } => value(found, bearer),
                    },
                    None => None,
                };
                Some((field.as_str(), value))
            });
            values.collect()
        };
        // A deny rule holds for an argument behind a list, but many a result simply is a list.
        (
            values(input, self.arguments, &[Found::Absent]),
            self.results
                .map(|results| values(output, results, &[Found::Absent, Found::Blocked])),
        )
    }
}

impl<'a> Wanted<'a> {
    fn picker(self) -> Picker<'a> {
        Picker::new(self.fields, self.envelope, MAX_VALUE_BYTES)
    }
}

impl<'a> Side<'a> {
    fn of(headers: &HeaderMap, wanted: Wanted<'a>) -> Self {
        // oRPC takes a body with no type for JSON.
        let is_untyped =
            !headers.contains_key(CONTENT_TYPE) && !headers.contains_key(CONTENT_DISPOSITION);
        let codings = Vec::from_iter(headers.get_all(CONTENT_ENCODING));
        let is = |coding: &HeaderValue, name: &[u8]| coding.as_bytes().eq_ignore_ascii_case(name);
        match codings[..] {
            _ if wanted.fields.is_empty() => Self::Nothing,
            _ if !is_untyped && body::why_not_json(headers).is_some() => Self::Untold,
            [] => Self::Awaited(wanted),
            [coding] if is(coding, b"identity") => Self::Awaited(wanted),
            [coding] if is(coding, b"gzip") => {
                Self::Gzipped(Vec::new(), Lease::empty(Use::SmallBodies))
            }
            _ => Self::Untold,
        }
    }

    fn see(&mut self, piece: &[u8]) {
        match self {
            Self::Awaited(wanted) if !piece.is_empty() => {
                *self = Self::Plain(wanted.picker().into());
                self.see(piece);
            }
            Self::Plain(picker) => picker.feed(piece),
            Self::Gzipped(copy, lease) => {
                let needed = copy.len() + piece.len();
                let capacity = needed.next_power_of_two();
                if needed > MAX_COPY_BYTES || !(capacity <= TINY_COPY || lease.resize(capacity)) {
                    return *self = Self::Untold;
                }
                copy.reserve_exact(capacity - copy.len());
                copy.extend_from_slice(piece);
            }
            _ => {}
        }
    }

    /// `None` if no value can be told.
    fn finish(self, wanted: Wanted<'_>) -> Option<Vec<Picked>> {
        match self {
            Self::Nothing | Self::Awaited(_) => Some(Vec::new()),
            Self::Untold => None,
            Self::Read(picked) => Some(picked),
            Self::Plain(picker) => picker.finish().ok(),
            Self::Gzipped(copy, _lease) => {
                let (mut decoder, mut picker) = (MultiGzDecoder::new(&*copy), wanted.picker());
                let (mut piece, mut left) = (vec![0; 8 * 1024], MAX_DECODED_BYTES);
                while let count @ 1.. = decoder.read(&mut piece).ok()? {
                    left = left.checked_sub(count)?;
                    picker.feed(&piece[..count]);
                }
                picker.finish().ok()
            }
        }
    }
}

fn value(found: Found, bearer: Option<&Bearer>) -> Option<Box<RawValue>> {
    let is_fit = |text: &str| {
        text.chars().count() <= MAX_VALUE_CHARS
            && !secret::looks_like_credential(text)
            && !bearer.is_some_and(|bearer| bearer.is_echoed_in(text.as_bytes()))
    };
    match found {
        Found::Text(text) if is_fit(&text) => to_raw_value(&text).ok(),
        // One that is out of range would keep many a reader from the whole line.
        Found::Number(text) if is_fit(&text) && text.parse::<Number>().is_ok() => {
            RawValue::from_string(text).ok()
        }
        Found::Boolean(flag) => to_raw_value(&flag).ok(),
        _ => None,
    }
}
