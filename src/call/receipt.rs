//! The few named fields of an RPC's input and output, or of an MCP message, that its line has.
//! Each is true, or null.

use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderValue};
use serde_json::Number;
use serde_json::value::{RawValue, to_raw_value};

use super::mcp;
use crate::audit::{Fields, MCP_FIELDS};
use crate::base::problem::{Code, Problem};
use crate::base::secret::{self, Bearer};
use crate::base::shares::{Holder, Lease, Use};
use crate::config::AuditSettings;
use crate::rules;
use crate::rules::body::{self, Envelope, Found, Picked, Picker};
use crate::wire::http1::RequestHeader;
use crate::wire::upstream::Seen;

pub const MAX_VALUE_BYTES: usize = MAX_VALUE_CHARS * char::MAX_LEN_UTF8;
const MAX_VALUE_CHARS: usize = 200;
/// Of a gzipped reply: the copy that is kept until it has passed, and what that may decode to.
const MAX_COPY_BYTES: usize = 256 * 1024;
const MAX_DECODED_BYTES: usize = 4 * 1024 * 1024;
/// Every connection may have this much of a copy.
const TINY_COPY: usize = 2 * 1024;

pub struct Receipt<'a> {
    input: Side<'a>,
    /// How much of the input has been seen.
    seen: usize,
    /// How an RPC is spelt so that its input can't be told.
    hidden: Option<&'static str>,
    /// Only an RPC has any.
    output: Option<Side<'a>>,
}

struct Side<'a> {
    fields: &'a [String],
    envelope: Envelope,
    state: State<'a>,
}

enum State<'a> {
    /// Its message, or the first byte of its body, has yet to come.
    Awaited,
    Plain(Box<Picker<'a>>),
    Gzipped(Vec<u8>, Lease),
    /// It is empty if there is no body, or no successful reply.
    Told(Vec<Picked>),
    Untold,
}

impl<'a> Receipt<'a> {
    /// `None` for a call that is neither an RPC nor MCP's.
    pub fn new(settings: &'a AuditSettings, head: &RequestHeader, has_body: bool) -> Option<Self> {
        let envelope = rules::envelope(head.uri.path());
        let side = |fields| Side {
            fields,
            envelope,
            state: State::Awaited,
        };
        let (mut input, output) = match envelope {
            Envelope::Rpc => (side(&settings.arguments), Some(side(&settings.results))),
            Envelope::None if mcp::is_at(head.uri.path()) => (side(&MCP_FIELDS), None),
            Envelope::None => return None,
        };
        let hidden = body::why_not_in_body(head, envelope, has_body);
        let not_json = body::why_untold(&head.headers).filter(|_| has_body);
        if hidden.or(not_json).is_some() {
            input.state = State::Untold;
        } else if !has_body {
            input.end();
        }
        Some(Self {
            input,
            seen: 0,
            // The SDK sends files as multipart.
            hidden: hidden.or(not_json.filter(|_| !body::is_multipart(&head.headers))),
            output,
        })
    }

    /// Of the codings that the app takes, it leaves only gzip on offer.
    pub fn ask_for_readable_reply(&self, request: &mut RequestHeader) {
        if !self.awaits_output() {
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
        self.input.fields
    }

    pub fn awaits_input(&self) -> bool {
        self.input.is_open()
    }

    pub fn awaits_output(&self) -> bool {
        (self.output.as_ref()).is_some_and(|output| output.is_open() && !output.fields.is_empty())
    }

    /// Spares it a second pass over the request's body.
    pub fn take_input(&mut self, mut picked: Vec<Picked>) {
        for Picked { found, .. } in &mut picked {
            if matches!(found, Found::Text(text) | Found::Number(text) if text.len() > MAX_VALUE_BYTES)
            {
                *found = Found::Opaque;
            }
        }
        if self.awaits_input() {
            self.input.state = State::Told(picked);
        }
    }

    pub fn see(&mut self, seen: Seen<'_>, holder: Holder) {
        match (seen, &mut self.output) {
            (Seen::Request(offset, piece), _) => {
                let unseen = (self.seen.checked_sub(offset)).and_then(|skip| piece.get(skip..));
                self.seen += unseen.map_or(0, <[u8]>::len);
                self.input.see(unseen.unwrap_or_default());
            }
            (Seen::RequestEnd, _) if self.input.is_open() => {
                self.input.end();
                if matches!(self.input.state, State::Untold) {
                    self.hidden = Some("has a body that is not plain JSON, or that nests too deep");
                }
            }
            (Seen::ReplyHead(reply), Some(output)) => {
                output.state = match reply.status.is_success() {
                    true => State::of_reply(&reply.headers, holder),
                    false => State::Told(Vec::new()),
                };
            }
            (Seen::Reply(piece), Some(output)) => output.see(piece),
            (Seen::ReplyEnd, Some(output)) => output.end(),
            _ => {}
        }
    }

    /// Refuses an RPC that would run with no record of what it was given.
    pub fn require_plain_input(&self) -> Result<(), Problem> {
        // A date may well be among the other fields.
        let is_retyped_id = |(field, picked): (&String, &Picked)| {
            picked.is_retyped && matches!(&**field, "projectId" | "workflowId")
        };
        let hidden = match &self.input.state {
            State::Told(picked) if self.input.fields.iter().zip(picked).any(is_retyped_id) => {
                Some("has `meta` or `maps` that changes the type of an id")
            }
            _ => self.hidden.filter(|_| self.output.is_some()),
        };
        hidden.map_or(Ok(()), |why| {
            Err(Code::RequestRefused.because(
                format!("The call {why}, so the audit trail can't record its input"),
                "POST it as plain application/json with no byte order mark, as the SDK does",
            ))
        })
    }

    /// `bearer` is the call's token, which a reply might echo.
    pub fn arguments(&self, bearer: Option<&Bearer>) -> Fields<'a> {
        self.input.values(bearer, &[Found::Absent])
    }

    /// Those of a call that was never sent are absent rather than unknown.
    pub fn results(&self, bearer: Option<&Bearer>, was_sent: bool) -> Option<Fields<'a>> {
        // A deny rule holds for an argument behind a list, but many a result simply is a list.
        let values = |output: &Side<'a>| match was_sent {
            true => output.values(bearer, &[Found::Absent, Found::Blocked]),
            false => Fields(Vec::new()),
        };
        self.output.as_ref().map(values)
    }
}

impl State<'_> {
    fn of_reply(headers: &HeaderMap, holder: Holder) -> Self {
        let codings = Vec::from_iter(headers.get_all(CONTENT_ENCODING));
        let is = |coding: &HeaderValue, name: &[u8]| coding.as_bytes().eq_ignore_ascii_case(name);
        match codings[..] {
            _ if body::why_untold(headers).is_some() => Self::Untold,
            [] => Self::Awaited,
            [coding] if is(coding, b"identity") => Self::Awaited,
            [coding] if is(coding, b"gzip") => {
                Self::Gzipped(Vec::new(), Lease::empty(Use::Bodies, holder))
            }
            _ => Self::Untold,
        }
    }
}

impl<'a> Side<'a> {
    fn is_open(&self) -> bool {
        !matches!(self.state, State::Told(_) | State::Untold)
    }

    fn picker(&self) -> Picker<'a> {
        Picker::new(self.fields, self.envelope, MAX_VALUE_BYTES)
    }

    fn see(&mut self, piece: &[u8]) {
        match &mut self.state {
            State::Awaited if !piece.is_empty() && !self.fields.is_empty() => {
                self.state = State::Plain(self.picker().into());
                self.see(piece);
            }
            State::Plain(picker) => picker.feed(piece),
            State::Gzipped(copy, lease) => {
                let needed = copy.len() + piece.len();
                let capacity = needed.next_power_of_two();
                if needed > MAX_COPY_BYTES || !(capacity <= TINY_COPY || lease.resize(capacity)) {
                    return self.state = State::Untold;
                }
                copy.reserve_exact(capacity - copy.len());
                copy.extend_from_slice(piece);
            }
            _ => {}
        }
    }

    fn end(&mut self) {
        let picked = match std::mem::replace(&mut self.state, State::Untold) {
            State::Awaited => Some(Vec::new()),
            State::Plain(picker) => picker.finish().ok(),
            State::Gzipped(copy, _lease) => pick_gzipped(&copy, self.picker()),
            State::Told(picked) => Some(picked),
            State::Untold => None,
        };
        self.state = picked.map_or(State::Untold, State::Told);
    }

    fn values(&self, bearer: Option<&Bearer>, left_out: &[Found]) -> Fields<'a> {
        let fields = self.fields.iter().map(String::as_str);
        let State::Told(picked) = &self.state else {
            return Fields(fields.map(|field| (field, None)).collect());
        };
        let shown = (fields.zip(picked))
            .filter(|(_, picked)| picked.is_retyped || !left_out.contains(&picked.found));
        Fields(Vec::from_iter(
            shown.map(|(field, picked)| (field, value(picked, bearer))),
        ))
    }
}

fn pick_gzipped(copy: &[u8], mut picker: Picker<'_>) -> Option<Vec<Picked>> {
    let mut decoder = MultiGzDecoder::new(copy);
    let (mut piece, mut left) = (vec![0; 8 * 1024], MAX_DECODED_BYTES);
    while let count @ 1.. = decoder.read(&mut piece).ok()? {
        left = left.checked_sub(count)?;
        picker.feed(&piece[..count]);
    }
    picker.finish().ok()
}

fn value(picked: &Picked, bearer: Option<&Bearer>) -> Option<Box<RawValue>> {
    let is_fit = |text: &str| {
        text.chars().count() <= MAX_VALUE_CHARS
            && !secret::looks_like_credential(text)
            && !bearer.is_some_and(|bearer| bearer.is_echoed_in(text.as_bytes()))
    };
    match &picked.found {
        _ if picked.is_retyped => None,
        Found::Text(text) if is_fit(text) => to_raw_value(text).ok(),
        // One that is out of range would keep many a reader from the whole line.
        Found::Number(text) if is_fit(text) && text.parse::<Number>().is_ok() => {
            RawValue::from_string(text.clone()).ok()
        }
        Found::Boolean(flag) => to_raw_value(flag).ok(),
        _ => None,
    }
}
