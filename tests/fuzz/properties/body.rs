//! The input is a call's body.

use serde::de::IgnoredAny;

use crate::base::json::Json;
use crate::rules::body::{Envelope, Found, Invalid, MAX_DEPTH, MAX_ITEMS, Picked, Picker};

const FIELDS: &[&str] = &[
    "a",
    "a.b",
    "b.a.c",
    "k",
    "é.0",
    "[]",
    "[].a",
    "a[]",
    "a[].b",
    "a[][]",
    "b.a[].c[]",
];
const ROOM: usize = 24;

pub fn check(body: &[u8]) {
    for envelope in [Envelope::None, Envelope::Rpc] {
        let whole = read(body, envelope, usize::MAX);
        if whole == Err(Invalid::TooManyItems) {
            assert!(body.len() > MAX_ITEMS);
            continue;
        }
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
    let field = field.replace("[]", ".[]");
    let steps = field.split('.').filter(|step| !step.is_empty());
    let mut has_twin = false;
    let expected = walk(
        root,
        &Vec::from_iter(start.into_iter().chain(steps)),
        &mut has_twin,
    );
    assert!(picked.has_twin || !has_twin, "{field} has a twin");
    // Of two lists under one key, the picker has the items of both.
    if let Some(expected) = expected.filter(|_| !(has_twin && field.contains("[]"))) {
        assert_eq!(picked.found, expected, "{field}");
    }
}

fn walk(value: Json<'_>, steps: &[&str], has_twin: &mut bool) -> Option<Vec<Found>> {
    let (inner, rest) = match steps {
        [] => return Some(vec![found(value)?]),
        ["[]", rest @ ..] if value.raw().starts_with('[') => (Vec::from_iter(value.items()), rest),
        [key, rest @ ..] if *key != "[]" && value.is_object() => {
            let names = value.members().filter_map(|(name, _)| name.text());
            *has_twin |= names.filter(|name| name == key).count() > 1;
            (Vec::from_iter(value.get(key)), rest)
        }
        _ => return Some(vec![Found::Blocked]),
    };
    if inner.is_empty() {
        return Some(vec![Found::Absent]);
    }
    let each = inner.into_iter().map(|one| walk(one, rest, has_twin));
    Some(each.collect::<Option<Vec<_>>>()?.concat())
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
