//! Picks the values of dotted fields out of JSON, as a JavaScript server would read them.

use super::json::{Invalid, Kept, Kind, Reader, Visitor};
use crate::base::text::{MAX_FIELD_BYTES, fold_case};

/// Stands for a key that no field can name, such as one with a dot.
const UNNAMEABLE: &str = "\0";
/// No longer key is a field in another letter case, in which `k` alone can take three bytes.
const MAX_KEY_BYTES: usize = 4 * MAX_FIELD_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Envelope {
    /// Fields start at the top of the JSON.
    None,
    /// oRPC's: fields start under `json`, and `meta` and `maps` can change their types.
    Rpc,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Found {
    /// An object on the way lacks the key.
    #[default]
    Absent,
    /// Something on the way is not an object.
    Blocked,
    Text(String),
    /// As it was written.
    Number(String),
    Boolean(bool),
    /// Null, a list, an object, or a value too long to keep.
    Opaque,
}

#[derive(Clone, Debug, Default)]
pub struct Picked {
    /// Of two, the last.
    pub found: Found,
    /// Another server might read another key for it, or for something on the way.
    pub has_twin: bool,
    /// The envelope turns it, or something on the way, into another type.
    pub is_retyped: bool,
    /// How much of the field's name has had a key, so that a second one shows.
    reached: Option<usize>,
}

pub type Unreadable = Invalid;

pub struct Picker<'a, S> {
    reader: Reader,
    walk: Walk<'a, S>,
    /// Whether it has had any input.
    fed: Result<bool, Unreadable>,
}

impl<'a, S: AsRef<str>> Picker<'a, S> {
    /// A text or number of more than `room` bytes is [`Found::Opaque`].
    pub fn new(fields: &'a [S], envelope: Envelope, room: usize) -> Self {
        Self {
            reader: Reader::new(),
            walk: Walk {
                fields,
                picked: vec![Picked::default(); fields.len()],
                envelope,
                room,
                path: String::with_capacity(64),
                next: if envelope == Envelope::Rpc {
                    Next::Envelope
                } else {
                    Next::Field
                },
                depth: 0,
                types: None,
            },
            fed: Ok(false),
        }
    }

    pub fn feed(&mut self, piece: &[u8]) {
        if let Ok(any) = self.fed {
            let fed = self.reader.feed(piece, &mut self.walk);
            self.fed = fed.map(|()| any || !piece.is_empty());
        }
    }

    /// One for each field, in their order. No input at all has every field absent.
    pub fn finish(mut self) -> Result<Vec<Picked>, Unreadable> {
        if self.fed? {
            self.reader.finish(&mut self.walk)?;
        }
        Ok(self.walk.picked)
    }
}

struct Walk<'a, S> {
    fields: &'a [S],
    picked: Vec<Picked>,
    envelope: Envelope,
    room: usize,
    /// The keys that lead to where the reader is, each with a dot behind it.
    path: String,
    next: Next,
    /// Open objects that a field may be in.
    depth: usize,
    /// Inside `meta` or `maps`.
    types: Option<Types>,
}

/// What the next value is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Envelope,
    /// The one that `path` leads to.
    Field,
    /// `meta`, whose entries start with a type, or `maps`.
    Types {
        are_tagged: bool,
    },
    Other,
}

/// A list of entries, each of which is a list of the keys that lead to a value.
struct Types {
    are_tagged: bool,
    in_entry: bool,
    awaits_tag: bool,
}

/// Whether `field` is what `path` leads to, or lies beyond it.
fn is_on(path: &str, field: &str) -> bool {
    field.starts_with(path) || is_at(path, field)
}

fn is_at(path: &str, field: &str) -> bool {
    path.strip_suffix('.') == Some(field)
}

impl<S: AsRef<str>> Walk<'_, S> {
    fn on_path(&mut self) -> impl Iterator<Item = (bool, &mut Picked)> {
        let path = self.path.as_str();
        let all = self.fields.iter().map(S::as_ref).zip(&mut self.picked);
        all.filter(move |(field, _)| is_on(path, field))
            .map(move |(field, picked)| (is_at(path, field), picked))
    }

    /// A key has led to `path`. What an earlier one gave there no longer counts.
    fn enter(&mut self) -> Next {
        let (length, mut next) = (self.path.len(), Next::Other);
        for (_, picked) in self.on_path() {
            picked.has_twin |= picked.reached >= Some(length);
            (picked.reached, picked.found) = (Some(length), Found::Absent);
            next = Next::Field;
        }
        next
    }

    fn push(&mut self, key: Kept<'_>) {
        let key = str::from_utf8(key.bytes).ok().filter(|_| key.is_whole);
        if self.path.len() <= MAX_FIELD_BYTES {
            self.path += key.filter(|key| !key.contains('.')).unwrap_or(UNNAMEABLE);
            self.path.push('.');
        }
    }

    fn pop(&mut self) {
        let above = self.path.strip_suffix('.').and_then(|path| path.rfind('.'));
        self.path.truncate(above.map_or(0, |dot| dot + 1));
    }

    /// Marks the fields that some server could take `key`, in the current object, to be a part of.
    fn find_twins(&mut self, key: Kept<'_>) {
        // Only oRPC is known to mind letter case, and a merge takes `__proto__` for the parent.
        let folds = self.envelope == Envelope::None;
        if !key.is_whole || !folds && key.bytes != b"__proto__" {
            return;
        }
        let key = &*String::from_utf8_lossy(key.bytes);
        for (field, picked) in self.fields.iter().zip(&mut self.picked) {
            let wanted = field.as_ref().strip_prefix(self.path.as_str());
            if let Some(wanted) = wanted.and_then(|rest| rest.split('.').next()) {
                picked.has_twin |=
                    key != wanted && (key == "__proto__" || fold_case(wanted).eq(fold_case(key)));
            }
        }
    }

    /// This and the next say whether to look inside the value.
    fn field(&mut self, kind: Kind, text: Kept<'_>) -> bool {
        let mut is_entered = false;
        for (is_at, picked) in self.on_path() {
            let as_text = || {
                String::from_utf8(text.bytes.to_vec())
                    .unwrap_or_else(|_| String::from_utf8_lossy(text.bytes).into())
            };
            is_entered |= !is_at && kind == Kind::Object;
            picked.found = match (is_at, kind) {
                (false, Kind::Object) => Found::Absent,
                (false, _) => Found::Blocked,
                (true, Kind::Text) if text.is_whole => Found::Text(as_text()),
                (true, Kind::Number) if text.is_whole => Found::Number(as_text()),
                (true, Kind::Boolean) => Found::Boolean(text.bytes == b"true"),
                (true, _) => Found::Opaque,
            };
        }
        if is_entered {
            self.depth += 1;
        } else {
            self.pop();
        }
        is_entered
    }

    fn type_entry(&mut self, kind: Kind, text: Kept<'_>) -> bool {
        let Some(types) = &mut self.types else {
            return false;
        };
        let is_index = text.is_whole && text.bytes.iter().all(u8::is_ascii_digit);
        match kind {
            Kind::List if !types.in_entry => {
                (types.in_entry, types.awaits_tag) = (true, types.are_tagged);
                return true;
            }
            Kind::Number | Kind::Text if types.in_entry && types.awaits_tag => {
                types.awaits_tag = false;
            }
            Kind::Text if types.in_entry => self.push(text),
            Kind::Number if types.in_entry && is_index => self.push(text),
            // JavaScript makes a key of anything, such as `["workflowId"]`.
            _ => self.retype_all(),
        }
        false
    }

    fn retype_all(&mut self) {
        for picked in &mut self.picked {
            picked.is_retyped = true;
        }
    }

    fn end_type_entry(&mut self) {
        let path = std::mem::take(&mut self.path);
        for (field, picked) in self.fields.iter().map(S::as_ref).zip(&mut self.picked) {
            let goes_through = path
                .strip_prefix(field)
                .is_some_and(|rest| rest.starts_with('.'));
            picked.is_retyped |= goes_through || is_on(&path, field);
        }
    }
}

impl<S: AsRef<str>> Visitor for Walk<'_, S> {
    fn room(&self, is_key: bool) -> usize {
        match self.next {
            _ if is_key => MAX_KEY_BYTES,
            _ if self.types.is_some() => MAX_FIELD_BYTES,
            Next::Field => self.room,
            _ => 0,
        }
    }

    fn key(&mut self, key: Kept<'_>) {
        self.next = if self.envelope == Envelope::Rpc && self.depth == 1 {
            match key.bytes {
                _ if !key.is_whole => Next::Other,
                b"json" => self.enter(),
                b"meta" => Next::Types { are_tagged: true },
                b"maps" => Next::Types { are_tagged: false },
                b"__proto__" => {
                    self.find_twins(key);
                    Next::Other
                }
                _ => Next::Other,
            }
        } else {
            self.find_twins(key);
            let above = self.path.len();
            self.push(key);
            let next = self.enter();
            if next == Next::Other {
                self.path.truncate(above);
            }
            next
        };
    }

    fn value(&mut self, kind: Kind, text: Kept<'_>) -> bool {
        if self.types.is_some() {
            return self.type_entry(kind, text);
        }
        match (self.next, kind) {
            (Next::Envelope, Kind::Object) => {
                self.depth += 1;
                true
            }
            (Next::Envelope | Next::Field, _) => self.field(kind, text),
            (Next::Types { are_tagged }, Kind::List) => {
                self.types = Some(Types {
                    are_tagged,
                    in_entry: false,
                    awaits_tag: false,
                });
                true
            }
            (Next::Types { .. }, Kind::Null) | (Next::Other, _) => false,
            (Next::Types { .. }, _) => {
                self.retype_all();
                false
            }
        }
    }

    fn close(&mut self) {
        match &mut self.types {
            Some(types) if types.in_entry => {
                types.in_entry = false;
                self.end_type_entry();
            }
            Some(_) => self.types = None,
            None => {
                self.depth -= 1;
                self.pop();
            }
        }
    }
}
