//! Reads TOML with each number as it was written: as a number, `1.10` would become the id `1.1`.

use figment::value::{Dict, Value};
use toml_edit::{DocumentMut, InlineTable};

use crate::config::position::Position;

/// An error names the line and never quotes it, since it may hold a credential.
pub fn parse(text: &str) -> Result<Dict, String> {
    let document: DocumentMut = text.parse().map_err(|error: toml_edit::TomlError| {
        let at = error.span().and_then(|span| Position::of(text, span.start));
        format!(
            "{}, {}",
            at.unwrap_or(Position { line: 1, column: 1 }),
            error.message().trim().replace('\n', ", ")
        )
    })?;
    Ok(table(
        &document.as_table().clone().into_inline_table(),
        false,
    ))
}

fn table(fields: &InlineTable, is_json: bool) -> Dict {
    let field = |(key, field): (&str, &toml_edit::Value)| {
        // A map or list in source.body is sent as JSON, where a number must stay one.
        let is_structured = field.is_inline_table() || field.is_array();
        let is_body = is_structured && key.to_lowercase().ends_with("body");
        (key.to_owned(), value(field, is_json || is_body))
    };
    fields.iter().map(field).collect()
}

fn value(written: &toml_edit::Value, is_json: bool) -> Value {
    use toml_edit::Value::{Array, Boolean, Datetime, Float, InlineTable, Integer, String};
    match written {
        String(text) => text.value().as_str().into(),
        Boolean(flag) => (*flag.value()).into(),
        Integer(number) if is_json => (*number.value()).into(),
        Float(number) if is_json => (*number.value()).into(),
        Integer(number) => number.display_repr().into_owned().into(),
        Float(number) => number.display_repr().into_owned().into(),
        Datetime(moment) => moment.display_repr().into_owned().into(),
        Array(items) => Vec::from_iter(items.iter().map(|item| value(item, is_json))).into(),
        InlineTable(fields) => table(fields, is_json).into(),
    }
}
