//! Gives a value the type that its key's schema names, however it was spelt.
//!
//! So serde never meets a wrong type, for which its message would repeat what may be a secret.

use serde_json::{Map, Value, json};

use super::catalog::Key;
use super::forms::{Parsed, is_off};
use crate::base::secret;
use crate::base::text::{quote, unquote};

pub const MAX_COUNT: usize = 10_000_000;

pub fn typed(key: &Key, value: &Value) -> Parsed<Value> {
    let text = || scalar(value).map(|text| unquote(&text).to_owned());
    let choices = key.choices();
    Ok(match key.type_name() {
        "boolean" => json!(switch(&text()?)?),
        "integer" => json!(count(&text()?)?),
        "object" => json!(map(value)?),
        "array" if names_files(key) => {
            Parsed::<Value>::from_iter(items(value)?.into_iter().map(path))?
        }
        "array" => json!(items(value)?),
        "string" if !choices.is_empty() => json!(choice(&choices, &text()?)?),
        "string" if names_files(key) => json!(path(text()?)?),
        // A no-break space comes from copying a web page, and would make two scopes one.
        "string" => json!(text()?.replace('\u{a0}', " ")),
        // Where anything goes, text stays as it is, and a map or list becomes its JSON.
        _ => json!(scalar(value).unwrap_or_else(|_| value.to_string())),
    })
}

fn names_files(key: &Key) -> bool {
    let endings = [".path", "_file", ".dir", ".output"];
    endings.iter().any(|ending| key.name.ends_with(ending))
}

fn path(value: String) -> Parsed<String> {
    if secret::ends_in_credential(&value) && !value.contains('/') {
        return Err("it looks like a credential. Put that in a file, and give the path".to_owned());
    }
    Ok(value)
}

fn scalar(value: &Value) -> Parsed<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err("it takes one value, not a list, a map or nothing".to_owned()),
    }
}

/// A comma or a line end, but not a comma in a condition's quoted value, as in `name="a,b"`.
fn separator() -> impl FnMut(char) -> bool {
    let (mut before, mut is_quoted, mut is_in_path) = (' ', false, false);
    move |c| {
        let previous = std::mem::replace(&mut before, c);
        if previous.is_whitespace() || previous == ',' {
            is_in_path = c == '/';
        }
        match (is_quoted, previous, c) {
            (true, '\\', '\\') => before = ' ',
            (true, '\\', '"') => {}
            (true, _, '"' | '\n') => is_quoted = false,
            (false, '=' | '|', '"') => is_quoted = !is_in_path,
            _ => {}
        }
        !is_quoted && matches!(c, ',' | '\n')
    }
}

/// A list, the JSON of one, or text with commas or line ends between the items.
pub fn items(value: &Value) -> Parsed<Vec<String>> {
    let items = match value {
        Value::Array(items) => items.iter().map(scalar).collect::<Parsed<Vec<_>>>(),
        Value::Object(_) => Err(String::new()),
        value => match scalar(value)?.trim() {
            json if unquote(json).starts_with('[') => {
                serde_json::from_str(unquote(json)).map_err(|_| String::new())
            }
            text => {
                let items = text
                    .split(separator())
                    .filter(|item| !item.trim().is_empty());
                Ok(items.map(str::to_owned).collect())
            }
        },
    };
    let items = items.map_err(|_| r#"it must be a list of text, such as ["one", "two"]"#)?;
    Ok(items.iter().map(|item| unquote(item).to_owned()).collect())
}

/// A map, or the JSON of one, with a list of text for each name.
fn map(value: &Value) -> Parsed<Map<String, Value>> {
    let map: Option<Map<_, _>> = match value.as_str() {
        Some(json) => serde_json::from_str(unquote(json)).ok(),
        None => value.as_object().cloned(),
    };
    let map = map.ok_or(r#"it must be a map, such as {"name": "value"}"#)?;
    let field = |(name, value): (String, Value)| {
        let values = (value.as_array()).map_or(std::slice::from_ref(&value), Vec::as_slice);
        let values = Parsed::<Value>::from_iter(values.iter().map(scalar))
            .map_err(|_| format!("the field {} must be text, or a list of it", quote(&name)))?;
        Ok((name, values))
    };
    map.into_iter().map(field).collect()
}

fn switch(value: &str) -> Parsed<bool> {
    match value.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{} is not true or false", quote(value))),
    }
}

fn count(value: &str) -> Parsed<usize> {
    let number = value.replace('_', "").trim_end_matches(".0").parse().ok();
    let number = number.filter(|number| (1..=MAX_COUNT).contains(number));
    let value = quote(value);
    number.ok_or(format!(
        "{value} is not a whole number from 1 to {MAX_COUNT}"
    ))
}

/// One of these `words`, in any letter case.
fn choice<'w>(words: &[&'w str], value: &str) -> Parsed<&'w str> {
    let meant = if is_off(value) { "off" } else { value };
    let chosen = words.iter().find(|word| word.eq_ignore_ascii_case(meant));
    (chosen.copied()).ok_or_else(|| format!("{} is not one of {}", quote(value), words.join(", ")))
}
