//! JSON from outside, read where it lies. As a tree it can take a hundred times its own size.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

/// The text of one valid JSON value. Each look at a part of it is a pass over that text.
#[derive(Clone, Copy)]
pub struct Json<'a>(pub &'a RawValue);

impl<'a> Json<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok().map(Self)
    }

    /// Exactly as it was written.
    pub fn raw(self) -> &'a str {
        self.0.get()
    }

    pub fn is_object(self) -> bool {
        self.raw().starts_with('{')
    }

    /// A string's content. `None` for one with half a surrogate pair, too.
    pub fn text(self) -> Option<Cow<'a, str>> {
        #[derive(Deserialize)]
        struct Text<'a>(#[serde(borrow)] Cow<'a, str>);
        let string = Some(self.raw()).filter(|raw| raw.starts_with('"'))?;
        serde_json::from_str(string).ok().map(|Text(text)| text)
    }

    /// A string's content, or a number as it was written.
    pub fn scalar(self) -> Option<Cow<'a, str>> {
        match self.raw().as_bytes() {
            [b'-' | b'0'..=b'9', ..] => Some(self.raw().into()),
            _ => self.text(),
        }
    }

    /// An object's names and values in their order, with any name that is repeated.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut parts = self.parts_after('{');
        std::iter::from_fn(move || parts.next().zip(parts.next()))
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        self.parts_after('[')
    }

    /// Of two members with this name the last, as most parsers have it.
    pub fn get(self, name: &str) -> Option<Self> {
        let named = (self.members()).filter(|(key, _)| key.text().is_some_and(|key| key == name));
        named.last().map(|(_, value)| value)
    }

    /// The member with this name, or else what the dotted path leads to through objects and lists.
    pub fn find(self, path: &str) -> Option<Self> {
        let step = |json: Self, name| {
            (json.get(name)).or_else(|| json.items().nth(str::parse(name).ok()?))
        };
        let follow = || path.split('.').try_fold(self, step);
        self.get(path).or_else(follow)
    }

    fn parts_after(self, bracket: char) -> impl Iterator<Item = Self> {
        let mut rest = self.raw().strip_prefix(bracket).unwrap_or_default();
        std::iter::from_fn(move || {
            rest = rest.trim_start_matches([',', ':', ' ', '\t', '\r', '\n']);
            if rest.starts_with(['}', ']']) {
                return None;
            }
            let mut values = serde_json::Deserializer::from_str(rest).into_iter();
            let part = values.next()?.ok()?;
            rest = &rest[values.byte_offset()..];
            Some(Self(part))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn rebuilt(json: Json<'_>) -> Value {
        let member =
            |(name, value): (Json<'_>, _)| (name.text().unwrap().into_owned(), rebuilt(value));
        match json.raw().as_bytes()[0] {
            b'{' => json.members().map(member).collect(),
            b'[' => json.items().map(rebuilt).collect(),
            b'"' => json.text().unwrap().into(),
            _ => serde_json::from_str(json.raw()).unwrap(),
        }
    }

    #[test]
    fn any_document_reads_as_its_tree_does() {
        let text = r#"[a:,"\\\]}é😀\n ]{0,4}"#;
        let leaf = prop_oneof![
            any::<Option<bool>>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            text.prop_map(Value::from),
        ];
        let tree = leaf.prop_recursive(4, 32, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..4).prop_map(Value::from_iter),
            ]
        });
        crate::base::testing::check(tree, |tree| {
            for written in [format!("{tree}"), format!("\r\n {tree:#}\t")] {
                assert_eq!(rebuilt(Json::parse(&written).unwrap()), tree);
            }
        });
    }

    #[test]
    fn the_last_of_two_names_counts_however_it_is_spelt() {
        let json = Json::parse(r#"{"a":1,"b":[0,{"c":1.50}],"\u0061":2,"b.0":"x"}"#).unwrap();
        let found = ["a", "b.1.c", "b.0", "b.2", "b"].map(|path| json.find(path)?.scalar());
        let expected = [Some("2"), Some("1.50"), Some("x"), None, None];
        assert_eq!(found.each_ref().map(Option::as_deref), expected);
        assert_eq!(json.members().count(), 4);
    }

    #[test]
    fn no_depth_overflows_the_stack() {
        let deep = format!(
            r#"{{"a":{}{},"b":1}}"#,
            "[".repeat(99_999),
            "]".repeat(99_999)
        );
        assert_eq!(Json::parse(&deep).unwrap().get("b").unwrap().raw(), "1");
    }
}
