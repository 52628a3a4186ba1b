use proptest::collection::{btree_map, vec};
use proptest::prelude::{Just, Strategy, any, prop_oneof};
use serde_json::{Value, json};

use super::*;

const FIELDS: &[&str] = &["a", "a.b", "b.a.c", "c"];

fn pick(body: &[u8], envelope: Envelope, piece: usize) -> Result<Vec<Picked>, Invalid> {
    let mut picker = Picker::new(FIELDS, envelope, usize::MAX);
    body.chunks(piece).for_each(|piece| picker.feed(piece));
    picker.finish()
}

fn by_serde(root: &Value, field: &str) -> Found {
    let mut value = root;
    for key in field.split('.') {
        match value.as_object().map(|object| object.get(key)) {
            None => return Found::Blocked,
            Some(None) => return Found::Absent,
            Some(Some(inner)) => value = inner,
        }
    }
    match value {
        Value::String(text) => Found::Text(text.clone()),
        Value::Number(number) => Found::Number(number.to_string()),
        Value::Bool(flag) => Found::Boolean(*flag),
        _ => Found::Opaque,
    }
}

fn values() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        (-1e30..1e30).prop_map(Value::from),
        "[a !#\\]\"\\\\\n\u{1}\u{7f}¢Üé😀]{0,20}".prop_map(Value::from),
    ];
    scalar.prop_recursive(4, 40, 4, |inner| {
        prop_oneof![
            1 => vec(inner.clone(), 0..3).prop_map(Value::from),
            6 => btree_map("a|b|c|a\\.b|ab|", inner, 0..5).prop_map(|map| json!(map)),
        ]
    })
}

#[test]
fn it_finds_what_serde_json_does_however_the_body_is_cut() {
    crate::base::testing::check((values(), 1..200usize), |(value, piece)| {
        let expected: Vec<_> = FIELDS.iter().map(|field| by_serde(&value, field)).collect();
        let wrapped = json!({"a": 1, "json": value, "meta": [[1, "z", 0]], "z": {"json": 2}});
        for (body, envelope) in [
            (format!("{value:#}"), Envelope::None),
            (wrapped.to_string(), Envelope::Rpc),
        ] {
            let picked = pick(body.as_bytes(), envelope, piece).unwrap();
            assert!(
                picked.iter().all(|one| !one.has_twin && !one.is_retyped),
                "{body}"
            );
            let found: Vec<_> = picked.into_iter().flat_map(|one| one.found).collect();
            assert_eq!(found, expected, "{body}");
        }
    });
}

#[test]
fn it_takes_the_same_damaged_bodies_for_json_as_serde_json() {
    let damage = (
        any::<usize>(),
        0..3usize,
        r#"[\[\]{}",:\\0-9eE.+\- \t\x1ftrun]{0,2}"#,
    );
    crate::base::testing::check((values(), vec(damage, 8)), |(value, damages)| {
        for (at, cut, patch) in damages {
            let mut body = value.to_string().into_bytes();
            let at = at % body.len();
            body.splice(at..body.len().min(at + cut), patch.bytes());
            let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(&body).is_ok();
            let is_read = pick(&body, Envelope::None, 1 + at % 50).is_ok();
            assert_eq!(
                is_read,
                is_json || body.is_empty(),
                "{}",
                body.escape_ascii()
            );
        }
    });
}

#[test]
fn escapes_are_decoded_and_half_a_pair_is_replaced() {
    let body = br#"{"\u0061":"\ud83d\ude00\ud83dx\ude00\u00e9\/\ud83d"}"#;
    let picked = pick(body, Envelope::None, 1).unwrap();
    assert_eq!(
        picked[0].found[0],
        Found::Text("😀\u{fffd}x\u{fffd}é/\u{fffd}".into())
    );
}

#[test]
fn of_two_keys_the_last_counts_and_the_doubt_is_noted() {
    for (body, envelope, field, found) in [
        (
            r#"{"a":1,"\u0061":2}"#,
            Envelope::None,
            0,
            Found::Number("2".into()),
        ),
        (r#"{"a":{"b":1},"a":{}}"#, Envelope::None, 1, Found::Absent),
        (r#"{"A":1}"#, Envelope::None, 0, Found::Absent),
        (
            r#"{"json":{"a":1},"json":{}}"#,
            Envelope::Rpc,
            0,
            Found::Absent,
        ),
        (
            r#"{"json":{"a":{"__proto__":{"b":1}}}}"#,
            Envelope::Rpc,
            1,
            Found::Absent,
        ),
    ] {
        let picked = &pick(body.as_bytes(), envelope, 5).unwrap()[field];
        assert_eq!(
            (&picked.found[0], picked.has_twin),
            (&found, true),
            "{body}"
        );
    }
    let unrelated = br#"{"json":{"z":1,"z":2,"A":1,"a":{"b":1},"b":{"b":1}}}"#;
    assert!(
        pick(unrelated, Envelope::Rpc, 5)
            .unwrap()
            .iter()
            .all(|one| !one.has_twin)
    );
}

#[test]
fn a_long_key_is_a_twin_only_as_a_whole() {
    let has_twin = |field: &str, key: String| {
        let fields = [field];
        let mut picker = Picker::new(&fields, Envelope::None, usize::MAX);
        picker.feed(format!(r#"{{"{key}":1}}"#).as_bytes());
        picker.finish().unwrap()[0].has_twin
    };
    for start in [r"\u0041", r"__proto_\u005f"] {
        assert!(!has_twin("a", format!("{start}{}", "x".repeat(1000))));
    }
    assert!(has_twin(&"k".repeat(200), "\u{212a}".repeat(200)));
}

#[test]
fn an_envelope_that_retypes_a_field_or_its_way_is_noted() {
    for (types, expected) in [
        (r#""meta":[[1,"z"],[1,"ab",0],[1,"a.b"]]"#, [false; 4]),
        (r#""meta":null"#, [false; 4]),
        (r#""meta":[[0,"a","b"]]"#, [true, true, false, false]),
        (r#""meta":[[1,"a","z"]]"#, [true, false, false, false]),
        (r#""maps":[["b"],["c",0]]"#, [false, false, true, true]),
        (r#""meta":[[7]]"#, [true; 4]),
        (r#""meta":[[0,["c"]]]"#, [true; 4]),
        (r#""meta":[{"0":0,"1":"c","length":2}]"#, [true; 4]),
        (r#""meta":"0""#, [true; 4]),
    ] {
        for body in [
            format!(r#"{{{types},"json":{{"c":true}}}}"#),
            format!(r#"{{"json":{{"c":true}},{types}}}"#),
        ] {
            let picked = pick(body.as_bytes(), Envelope::Rpc, 2).unwrap();
            assert_eq!(picked[3].found[0], Found::Boolean(true), "{body}");
            let retyped: Vec<_> = picked.iter().map(|one| one.is_retyped).collect();
            assert_eq!(retyped, expected, "{body}");
        }
    }
}

#[test]
fn nesting_has_a_limit() {
    let nested = |depth| ["[".repeat(depth), "]".repeat(depth)].concat().into_bytes();
    assert!(pick(&nested(MAX_DEPTH), Envelope::None, 9).is_ok());
    let too_deep = pick(&nested(MAX_DEPTH + 1), Envelope::None, 9);
    assert_eq!(too_deep.unwrap_err(), Invalid::TooDeep);
}
