//! A field: keys with dots between them, where `[]` goes into each item of a list.

use crate::base::text::{MAX_FIELD_BYTES, check_field};

/// The step into a list's items. No key is spelt so.
pub const EACH: &str = "[]";
/// Each takes a node of a picker's tree, and each item of a list a walk along them.
const MAX_STEPS: usize = 16;

pub fn steps(field: &str) -> impl Iterator<Item = &str> {
    field.split('.').flat_map(|part| {
        let key = part.trim_end_matches(EACH);
        let lists = std::iter::repeat_n(EACH, (part.len() - key.len()) / EACH.len());
        Some(key)
            .into_iter()
            .filter(|key| !key.is_empty())
            .chain(lists)
    })
}

/// An error is the end of "the field …".
pub fn check(field: &str) -> Result<(), String> {
    if !field.contains(['[', ']']) || field.len() > MAX_FIELD_BYTES {
        check_field(field)?;
    }
    // Only the first list can lack a key.
    let mut parts = field.split('.').enumerate();
    let is_sound = parts.all(|(index, part)| match part.trim_end_matches(EACH) {
        "" => index == 0 && !part.is_empty(),
        key => check_field(key).is_ok(),
    });
    match steps(field).count() {
        _ if !is_sound => {
            Err("is not keys with dots or `[]` after them, such as items[].sku".into())
        }
        ..=MAX_STEPS => Ok(()),
        _ => Err(format!(
            "has more than the limit of {MAX_STEPS} keys and lists"
        )),
    }
}
