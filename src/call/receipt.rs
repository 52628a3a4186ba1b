//! The few named fields of an RPC's input and output, or of an MCP message, that its line has.
//! Each is true, or null.

use serde_json::Number;
use serde_json::value::{RawValue, to_raw_value};

use super::mcp;
use super::reading::{MAX_VALUE_BYTES, MAX_VALUE_CHARS, Reading, State};
use crate::audit::{Fields, MCP_FIELDS};
use crate::base::problem::{Code, Problem};
use crate::base::secret::{self, Bearer};
use crate::base::shares::Holder;
use crate::config::AuditSettings;
use crate::rules;
use crate::rules::body::{self, Envelope, Found, Picked};
use crate::wire::http1::RequestHeader;
use crate::wire::upstream::Seen;

pub struct Receipt<'a> {
    pub input: Reading<'a>,
    /// How much of the input has been seen.
    seen: usize,
    /// How it is spelt so that its input can't be told.
    hidden: Option<&'static str>,
    /// Only an RPC has any.
    output: Option<Reading<'a>>,
}

impl<'a> Receipt<'a> {
    /// `None` for a call that is neither an RPC nor MCP's.
    pub fn new(settings: &'a AuditSettings, head: &RequestHeader, has_body: bool) -> Option<Self> {
        let envelope = rules::envelope(head.uri.path());
        let side = |fields: &'a [String]| Reading::new(fields, envelope);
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
            hidden: hidden
                .or(not_json.filter(|_| !(output.is_some() && body::is_multipart(&head.headers)))),
            output,
        })
    }

    pub fn awaits_output(&self) -> bool {
        (self.output.as_ref()).is_some_and(|output| output.is_open() && !output.fields.is_empty())
    }

    /// Spares it a second pass over the request's body.
    pub fn take_input(&mut self, mut picked: Vec<Picked>) {
        for found in picked.iter_mut().flat_map(|picked| &mut picked.found) {
            if found.text().map(str::len) > Some(MAX_VALUE_BYTES) {
                *found = Found::Opaque;
            }
        }
        if self.input.is_open() {
            self.input.state = State::Told(picked);
        }
    }

    pub fn see(&mut self, seen: Seen<'_>, holder: Holder) {
        match (seen, &mut self.output) {
            (Seen::Request(offset, piece), _) if self.input.is_open() => {
                let unseen = (self.seen.checked_sub(offset)).and_then(|skip| piece.get(skip..));
                self.seen += unseen.map_or(0, <[u8]>::len);
                self.input.see(unseen.unwrap_or_default(), holder);
                if !self.input.is_open() {
                    self.hidden = Some("comes while its caller's share of memory is full");
                }
            }
            (Seen::RequestEnd, _) if self.input.is_open() => {
                self.input.end();
                if matches!(self.input.state, State::Untold) {
                    self.hidden = Some("has a body that is not plain JSON, or that nests too deep");
                }
            }
            (seen, Some(output)) => output.see_reply(seen, holder),
            _ => {}
        }
    }

    /// Refuses a call that would run with no record of what it was given.
    pub fn require_plain_input(&self) -> Result<(), Problem> {
        // A date may well be among the other fields.
        let is_retyped_id = |(field, picked): (&String, &Picked)| {
            picked.is_retyped && matches!(&**field, "projectId" | "workflowId")
        };
        let is_blocked = |method: &Picked| method.found[0] == Found::Blocked;
        let hidden = match &self.input.state {
            State::Told(picked) if self.input.fields.iter().zip(picked).any(is_retyped_id) => {
                Some("has `meta` or `maps` that changes the type of an id")
            }
            State::Told(picked)
                if self.output.is_none() && picked.first().is_some_and(is_blocked) =>
            {
                Some("is a batch")
            }
            _ => self.hidden,
        };
        hidden.map_or(Ok(()), |why| {
            Err(Code::RequestRefused.because(
                format!("The call {why}, so the audit trail can't record its input"),
                "POST it as plain application/json with no byte order mark, as the SDK does",
            ))
        })
    }

    /// `bearer` is the call's token, which a reply might echo.
    pub fn arguments(&self, bearer: Option<&Bearer>) -> Fields<'_> {
        values(&self.input, bearer, &[Found::Absent])
    }

    /// Those of a call that was never sent are absent rather than unknown.
    pub fn results(&self, bearer: Option<&Bearer>, was_sent: bool) -> Option<Fields<'_>> {
        // A deny rule holds for an argument behind a list, but many a result simply is a list.
        self.output.as_ref().map(|output| match was_sent {
            true => values(output, bearer, &[Found::Absent, Found::Blocked]),
            false => Fields(Vec::new()),
        })
    }
}

fn values<'r>(reading: &'r Reading<'_>, bearer: Option<&Bearer>, left_out: &[Found]) -> Fields<'r> {
    let fields = reading.fields.iter().map(String::as_str);
    let State::Told(picked) = &reading.state else {
        return Fields(fields.map(|field| (field, None)).collect());
    };
    let is_shown = |picked: &Picked| picked.is_retyped || !left_out.contains(&picked.found[0]);
    let shown = fields.zip(picked).filter(|(_, picked)| is_shown(picked));
    Fields(Vec::from_iter(
        shown.map(|(field, picked)| (field, value(picked, bearer))),
    ))
}

fn value(picked: &Picked, bearer: Option<&Bearer>) -> Option<Box<RawValue>> {
    let is_fit = |text: &str| {
        text.chars().count() <= MAX_VALUE_CHARS
            && !secret::looks_like_credential(text)
            && !bearer.is_some_and(|bearer| bearer.is_echoed_in(text.as_bytes()))
    };
    match &picked.found[0] {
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
