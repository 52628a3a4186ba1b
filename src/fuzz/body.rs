//! The input is a call's body.

use serde::de::IgnoredAny;

use crate::base::json::Json;
use crate::rules::body::{Envelope, Found, Invalid, MAX_DEPTH, Picked, Picker};

const FIELDS: &[&str] = &["a", "a.b", "b.a.c", "k", "é.0"];
const ROOM: usize = 24;

pub fn check(body: &[u8]) {
    for envelope in [Envelope::None, Envelope::Rpc] {
        let whole = read(body, envelope, usize::MAX);
        for piece in [1, 2 + body.len() % 17] {
            assert_eq!(read(body, envelope, piece), whole, "in pieces of {piece}");
        }
        if whole == Err(Invalid::TooDeep) {
            assert!(body.iter().filter(|byte| b"[{".contains(byte)).count() > MAX_DEPTH);
            continue;
        }
        let is_json = serde_json::from_slice::<IgnoredAny>(body).is_ok();
        assert_eq!(whole.is_ok(), is_json || body.is_empty(), "is it JSON?");
        if let (Ok(readings), Some(root)) = (whole, str::from_utf8(body).ok().and_then(Json::parse))
        {
            for (field, picked) in FIELDS.iter().zip(readings) {
                compare(&picked, root, field, envelope);
            }
        }
    }
}

fn read(body: &[u8], envelope: Envelope, piece: usize) -> Result<Vec<Picked>, Invalid> {
    let mut picker = Picker::new(FIELDS, envelope, ROOM);
    body.chunks(piece).for_each(|piece| picker.feed(piece));
    picker.finish()
}

/// With what `serde_json` finds.
fn compare(picked: &Picked, root: Json<'_>, field: &str, envelope: Envelope) {
    let start = (envelope == Envelope::Rpc).then_some("json");
    let mut keys = start.into_iter().chain(field.split('.'));
    let value = keys.try_fold(root, |object, key| {
        let names = object.members().filter_map(|(name, _)| name.text());
        let is_twice = names.filter(|name| name == key).count() > 1;
        assert!(picked.has_twin || !is_twice, "{field} has a twin");
        match object.is_object() {
            true => object.get(key).ok_or(Found::Absent),
            false => Err(Found::Blocked),
        }
    });
    if let Some(found) = value.map_or_else(Some, found) {
        assert_eq!(picked.found, [found], "{field}");
    }
}

/// `None` for half a surrogate pair, which `serde_json` does not decode.
fn found(value: Json<'_>) -> Option<Found> {
    Some(match value.raw().as_bytes()[0] {
        b'{' | b'[' | b'n' => Found::Opaque,
        first @ (b't' | b'f') => Found::Boolean(first == b't'),
        _ if value.scalar()?.len() > ROOM => Found::Opaque,
        b'"' => Found::Text(value.text()?.into()),
        _ => Found::Number(value.raw().into()),
    })
}
