//! The few named fields of an RPC's input and output, or of an MCP message, that its line has.

use http::HeaderMap;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use serde_json::{Number, Value};

use super::mcp;
use crate::audit::MCP_FIELDS;
use crate::base::memory::{Lease, Use};
use crate::base::secret::{self, Bearer};
use crate::config::AuditSettings;
use crate::rules;
use crate::rules::body::{self, Encoding, Envelope, Found, Picked, Picker};
use crate::wire::http1::RequestHeader;
use crate::wire::upstream::Seen;

const ORPC_BATCH: &str = "x-orpc-batch";
const MAX_VALUE_CHARS: usize = 200;
const MAX_VALUE_BYTES: usize = MAX_VALUE_CHARS * char::MAX_LEN_UTF8;
/// Of a compressed body: the copy that is kept until it has passed, and what that may decode to.
const MAX_COPY_BYTES: usize = 256 * 1024;
const MAX_DECODED_BYTES: usize = 4 * 1024 * 1024;
/// Every connection may have this much of a copy.
const TINY_COPY: usize = 2 * 1024;

pub type Values<'a> = Vec<(&'a str, Value)>;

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
    Plain(Box<Picker<'a, String>>),
    /// A condition has had the whole body read.
    Read(Vec<Picked>),
    Compressed(Encoding, Vec<u8>, Lease),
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
            None if request
                .headers
                .keys()
                .any(|name| name.as_str() == ORPC_BATCH) =>
            {
                Side::Untold
            }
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
            // A few bytes can take long to decode, and whoever sends them needs no credential.
            Side::Compressed(encoding, copy, _)
                if bearer.is_none() || encoding.has_outsize_window(&copy) =>
            {
                Side::Untold
            }
            input => input,
        };
        let output = match self.output {
            Side::Nothing | Side::Awaited(_) if was_cut => Side::Untold,
            output => output,
        };
        let values = |side: Side<'_>, wanted: Wanted<'a>, if_blocked| -> Values<'a> {
            let mut picked = side.finish(wanted).map(Vec::into_iter);
            let values = wanted.fields.iter().filter_map(|field| {
                let value = match &mut picked {
                    Some(picked) => value(picked.next()?, bearer, &if_blocked)?,
                    None => Value::Null,
                };
                Some((field.as_str(), value))
            });
            values.collect()
        };
        // A deny rule holds for an argument behind a list, but many a result simply is a list.
        (
            values(input, self.arguments, Some(Value::Null)),
            self.results.map(|results| values(output, results, None)),
        )
    }
}

impl<'a> Wanted<'a> {
    fn picker(self) -> Picker<'a, String> {
        Picker::new(self.fields, self.envelope, MAX_VALUE_BYTES)
    }
}

impl<'a> Side<'a> {
    fn of(headers: &HeaderMap, wanted: Wanted<'a>) -> Self {
        // oRPC takes a body with no type for JSON.
        let is_untyped =
            !headers.contains_key(CONTENT_TYPE) && !headers.contains_key(CONTENT_DISPOSITION);
        match Encoding::of(headers) {
            _ if wanted.fields.is_empty() => Self::Nothing,
            _ if !is_untyped && body::why_not_json(headers).is_some() => Self::Untold,
            Encoding::Identity => Self::Awaited(wanted),
            encoding => Self::Compressed(encoding, Vec::new(), Lease::empty(Use::SmallBodies)),
        }
    }

    fn see(&mut self, piece: &[u8]) {
        match self {
            Self::Awaited(wanted) if !piece.is_empty() => {
                *self = Self::Plain(wanted.picker().into());
                self.see(piece);
            }
            Self::Plain(picker) => picker.feed(piece),
            Self::Compressed(_, copy, lease) => {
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
            Self::Compressed(encoding, copy, _lease) => {
                let mut picker = wanted.picker();
                encoding
                    .decode(&copy, MAX_DECODED_BYTES, |piece| picker.feed(piece))
                    .ok()?;
                picker.finish().ok()
            }
        }
    }
}

/// `None` for a field that is not there.
fn value(picked: Picked, bearer: Option<&Bearer>, if_blocked: &Option<Value>) -> Option<Value> {
    let is_fit = |text: &str| {
        text.chars().count() <= MAX_VALUE_CHARS
            && !secret::looks_like_credential(text)
            && !bearer.is_some_and(|bearer| bearer.is_echoed_in(text.as_bytes()))
    };
    Some(match picked.found {
        _ if picked.is_retyped => Value::Null,
        Found::Absent => return None,
        Found::Blocked => if_blocked.clone()?,
        Found::Text(text) if is_fit(&text) => text.into(),
        Found::Number(text) => number(&text).into(),
        Found::Boolean(flag) => flag.into(),
        Found::Text(_) | Found::Opaque => Value::Null,
    })
}

/// As JavaScript reads it, so `1e2` is 100.
fn number(written: &str) -> Option<Number> {
    let number: f64 = written.parse().ok()?;
    match number.fract() == 0.0 && number.abs() < i64::MAX as f64 {
        true => Some((number as i64).into()),
        false => Number::from_f64(number),
    }
}
