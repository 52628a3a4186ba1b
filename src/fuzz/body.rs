//! The input is a call's body.

use serde::de::IgnoredAny;

use crate::base::json::Json;
use crate::base::text::{MAX_FIELD_BYTES, fold_case};
use crate::rules::body::{Envelope, Found, MAX_DEPTH, Picker, Unreadable};

const FIELDS: &[&str] = &["a", "a.b", "b.a.c", "k", "é.0"];
const ROOM: usize = 24;

#[derive(Debug, PartialEq)]
struct Reading {
    found: Found,
    has_twin: bool,
    is_retyped: bool,
}

pub fn check(body: &[u8]) {
    for envelope in [Envelope::None, Envelope::Rpc] {
        let whole = read(body, envelope, usize::MAX);
        for piece in [1, 2 + body.len() % 17] {
            assert_eq!(read(body, envelope, piece), whole, "in pieces of {piece}");
        }
        if whole == Err(Unreadable::TooDeep) {
            assert!(body.iter().filter(|byte| b"[{".contains(byte)).count() > MAX_DEPTH);
            continue;
        }
        let is_json = serde_json::from_slice::<IgnoredAny>(body).is_ok();
        assert_eq!(whole.is_ok(), is_json || body.is_empty(), "is it JSON?");
        if let (Ok(readings), Some(root)) = (whole, str::from_utf8(body).ok().and_then(Json::parse))
        {
            for (field, reading) in FIELDS.iter().zip(readings) {
                compare(&reading, root, field, envelope);
            }
        }
    }
}

fn read(body: &[u8], envelope: Envelope, piece: usize) -> Result<Vec<Reading>, Unreadable> {
    let mut picker = Picker::new(FIELDS, envelope, ROOM);
    body.chunks(piece).for_each(|piece| picker.feed(piece));
    let readings = picker.finish()?.into_iter().map(|picked| Reading {
        found: picked.found,
        has_twin: picked.has_twin,
        is_retyped: picked.is_retyped,
    });
    Ok(readings.collect())
}

/// With what `serde_json` finds.
fn compare(reading: &Reading, root: Json<'_>, field: &str, envelope: Envelope) {
    let is_rpc = envelope == Envelope::Rpc;
    let keys = is_rpc.then_some("json").into_iter().chain(field.split('.'));
    let (mut value, mut has_twin) = (Ok(root), false);
    for key in keys {
        value = value.and_then(|object| {
            let names = || object.members().filter_map(|(name, _)| name.text());
            let is_alike = |name: &str| !is_rpc && fold_case(name).eq(fold_case(key));
            has_twin |= names().filter(|name| name == key).count() > 1
                || names().any(|name| name != key && (name == "__proto__" || is_alike(&name)));
            match object.is_object() {
                true => object.get(key).ok_or(Found::Absent),
                false => Err(Found::Blocked),
            }
        });
    }
    assert_eq!(reading.has_twin, has_twin, "has {field} a twin?");
    let is_retyped = is_rpc && is_retyped(root, field);
    assert_eq!(reading.is_retyped, is_retyped, "is {field} retyped?");
    if let Some(found) = value.map_or_else(Some, found) {
        assert_eq!(reading.found, found, "{field}");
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

/// Whether an entry of `meta` or `maps` leads to the field or through it, or can't be understood.
fn is_retyped(root: Json<'_>, field: &str) -> bool {
    let is_list = |json: Json<'_>| json.raw().starts_with('[');
    let is_text = |json: Json<'_>| json.raw().starts_with('"');
    let is_index = |json: Json<'_>| {
        json.raw().len() <= MAX_FIELD_BYTES && json.raw().bytes().all(|c| c.is_ascii_digit())
    };
    root.members().any(|(name, entries)| {
        let tags = match name.text().as_deref() {
            Some("meta") => 1,
            Some("maps") => 0,
            _ => return false,
        };
        let retypes = |entry: Json<'_>| {
            let keys = || entry.items().skip(tags);
            let is_understood = is_list(entry)
                && (entry.items().take(tags)).all(|tag| is_text(tag) || tag.scalar().is_some())
                && keys().all(|key| is_text(key) || is_index(key));
            let mut pairs = keys().zip(field.split('.'));
            !is_understood || pairs.all(|(key, own)| key.scalar().as_deref() == Some(own))
        };
        entries.raw() != "null" && (!is_list(entries) || entries.items().any(retypes))
    })
}
