//! Picks fields out of one body as it passes, and holds nothing back.

use std::borrow::Cow;
use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use http::HeaderValue;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use super::room::Room;
use crate::base::shares::Holder;
use crate::ledger::MAX_VALUES;
use crate::rules::body::{self, Envelope, Picked, Picker};
use crate::wire::http1::RequestHeader;
use crate::wire::upstream::Seen;

pub const MAX_VALUE_CHARS: usize = 200;
pub const MAX_VALUE_BYTES: usize = MAX_VALUE_CHARS * char::MAX_LEN_UTF8;
/// Of a gzipped reply: the copy that is kept until it has passed, and what that may decode to.
const MAX_COPY_BYTES: usize = 256 * 1024;
const MAX_DECODED_BYTES: usize = 4 * 1024 * 1024;

pub struct Reading<'a> {
    pub fields: Cow<'a, [String]>,
    envelope: Envelope,
    pub state: State,
    room: Room,
}

pub enum State {
    /// Its message, or the first byte of its body, has yet to come.
    Awaited,
    Plain(Box<Picker>),
    Gzipped(Vec<u8>),
    /// It is empty if there is no body, or no successful reply.
    Told(Vec<Picked>),
    Untold,
}

impl<'a> Reading<'a> {
    pub fn new(fields: impl Into<Cow<'a, [String]>>, envelope: Envelope) -> Self {
        Self {
            fields: fields.into(),
            envelope,
            state: State::Awaited,
            room: Room::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.state, State::Told(_) | State::Untold)
    }

    fn picker(&self) -> Picker {
        Picker::new(&self.fields, self.envelope, MAX_VALUE_BYTES)
    }

    pub fn see_reply(&mut self, seen: Seen<'_>, holder: Holder) {
        match seen {
            Seen::ReplyHead(reply) => {
                let codings = Vec::from_iter(reply.headers.get_all(CONTENT_ENCODING));
                let is = |coding: &HeaderValue, name: &[u8]| {
                    coding.as_bytes().eq_ignore_ascii_case(name)
                };
                self.state = match codings[..] {
                    _ if !reply.status.is_success() => State::Told(Vec::new()),
                    _ if body::why_untold(&reply.headers).is_some() => State::Untold,
                    [] => State::Awaited,
                    [coding] if is(coding, b"identity") => State::Awaited,
                    [coding] if is(coding, b"gzip") => State::Gzipped(Vec::new()),
                    _ => State::Untold,
                }
            }
            Seen::Reply(piece) => self.see(piece, holder),
            Seen::ReplyEnd => self.end(),
            Seen::Request(..) | Seen::RequestEnd => {}
        }
    }

    pub fn see(&mut self, piece: &[u8], holder: Holder) {
        let held = match &mut self.state {
            State::Awaited if !piece.is_empty() && !self.fields.is_empty() => {
                self.state = State::Plain(self.picker().into());
                return self.see(piece, holder);
            }
            State::Plain(picker) => {
                picker.feed(piece);
                picker.keep_last(MAX_VALUES)
            }
            State::Gzipped(copy) if copy.len() + piece.len() > MAX_COPY_BYTES => usize::MAX,
            State::Gzipped(copy) => {
                copy.extend_from_slice(piece);
                copy.capacity()
            }
            _ => return,
        };
        if held == usize::MAX || self.room.fit(held, holder).is_err() {
            (self.state, self.room) = (State::Untold, Room::default());
        }
    }

    pub fn end(&mut self) {
        let picked = match std::mem::replace(&mut self.state, State::Untold) {
            State::Awaited => Some(Vec::new()),
            State::Plain(picker) => picker.finish().ok(),
            State::Gzipped(copy) => pick_gzipped(&copy, self.picker()),
            State::Told(picked) => Some(picked),
            State::Untold => None,
        };
        self.state = picked.map_or(State::Untold, State::Told);
        self.room = Room::default();
    }
}

fn pick_gzipped(copy: &[u8], mut picker: Picker) -> Option<Vec<Picked>> {
    let mut decoder = MultiGzDecoder::new(copy);
    let (mut piece, mut left) = (vec![0; 8 * 1024], MAX_DECODED_BYTES);
    while let count @ 1.. = decoder.read(&mut piece).ok()? {
        left = left.checked_sub(count)?;
        picker.feed(&piece[..count]);
    }
    picker.keep_last(MAX_VALUES);
    picker.finish().ok()
}

/// Of the codings that the app takes, it leaves only gzip on offer. Only a plain reply can be read
/// at any size, so one that `is_remembered` must be.
pub fn ask_for_readable_reply(request: &mut RequestHeader, is_remembered: bool) {
    let is_gzip = |offer: &str| {
        let (coding, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
        let is_taken = weight.contains(|digit| matches!(digit, '1'..='9'));
        coding.trim().eq_ignore_ascii_case("gzip") && is_taken
    };
    let lists = request.headers.get_all(ACCEPT_ENCODING).iter();
    let mut offers = (lists.flat_map(HeaderValue::to_str)).flat_map(|list| list.split(','));
    match !is_remembered && offers.any(is_gzip) {
        true => _ = request.insert_header(ACCEPT_ENCODING, HeaderValue::from_static("gzip")),
        false => _ = request.remove_header(&ACCEPT_ENCODING),
    }
}
