//! Reads a config file or a policy file into a flat list of known keys.

mod toml;
mod tree;
mod yaml;

use std::path::Path;

use serde_json::Value;

use super::catalog::{self, Catalog};
use super::place::{ConfigError, Place, Placed, Position};
use crate::base::text;
use tree::{Node, Shape, Table};

pub const MAX_FILE_BYTES: usize = 1024 * 1024;
/// A parser takes far more memory for a short value than its text does.
const MAX_LINES_AND_COMMAS: usize = 50_000;

/// As in "set in the file `a.toml`".
pub fn origin(path: &Path) -> String {
    format!("the file {}", text::quote(&path.to_string_lossy()))
}

pub fn format(path: &Path) -> Option<&'static str> {
    match &*path.extension()?.to_str()?.to_lowercase() {
        "toml" => Some("TOML"),
        "yaml" | "yml" | "json" => Some("YAML"),
        _ => None,
    }
}

/// Its keys may stand behind `optional_prefix`.
pub fn entries(
    path: &Path,
    text: &str,
    catalog: &Catalog,
    optional_prefix: &str,
) -> Result<Vec<Placed<Value>>, ConfigError> {
    let origin = origin(path);
    let unreadable = |why| ConfigError(format!("Cannot read {origin}: {why}."));
    let mut tables = vec![(String::new(), parse(path, text).map_err(unreadable)?)];
    let mut entries: Vec<Placed<Value>> = Vec::new();
    while let Some((section, table)) = tables.pop() {
        for (name, Node(at, shape)) in table {
            let whole = format!("{section}{}", catalog::normalise(&name));
            let name = whole.strip_prefix(optional_prefix).unwrap_or(&whole);
            let mut place = Place::new(name, Some(&origin));
            place.position = Some(at);
            match (catalog.find(name), shape) {
                (Some(key), shape) => {
                    if !key.adds_up && entries.iter().any(|known| known.place.key() == name) {
                        return Err(place.invalid("it is set twice. Keep one"));
                    }
                    if let Shape::List(items) = &shape {
                        place.items = items.iter().map(text_start).collect();
                    }
                    // A map or list in source.body is sent as JSON, where a number must stay one.
                    let is_json = key.type_name().is_empty() && !matches!(shape, Shape::Bare(_));
                    entries.push(place.holding(shape.into_json(is_json)));
                }
                // An unknown table is entered too: its keys give the better suggestion.
                (None, Shape::Table(inner)) if whole.len() < 100 => {
                    tables.push((whole + ".", inner))
                }
                (None, _) if matches!(name, "policy" | "policy.narrow") => {
                    return Err(place.invalid(
                        "it is blank, or no table. Give it rules, such as deny: [\"secrets.*\"], \
                         or remove it",
                    ));
                }
                (None, shape) => {
                    if !(catalog.is_section(name) && shape.into_json(false).is_null()) {
                        return Err(catalog.unknown(name, &format!("{origin} {at}")));
                    }
                }
            }
        }
    }
    if entries.is_empty() {
        let why = "it is empty of settings, as a file is while it is rewritten. Write some in it, \
                   or do without it";
        return Err(unreadable(why.to_owned()));
    }
    Ok(entries)
}

fn text_start(Node(Position(line, column), shape): &Node) -> Position {
    let quote = usize::from(matches!(shape, Shape::Quoted(_)));
    Position(*line, column + quote)
}

fn parse(path: &Path, text: &str) -> Result<Table, String> {
    if text.matches(['\n', ',']).count() > MAX_LINES_AND_COMMAS {
        return Err(format!(
            "it has more than the limit of {MAX_LINES_AND_COMMAS} lines and commas"
        ));
    }
    // A parser's error may repeat a key or a value.
    let invalid = |format, why: String| format!("as {format}, {}", text::printable(&why));
    let as_toml = || toml::parse(text).map_err(|why| invalid("TOML", why));
    let as_yaml = || yaml::parse(text).map_err(|why| invalid("YAML", why));
    let parsed = match format(path) {
        Some("TOML") => as_toml(),
        Some(_) => as_yaml(),
        None => as_toml().or_else(|one| as_yaml().map_err(|other| format!("{one}; and {other}"))),
    };
    parsed.map_err(|why| why + &lookalike_hint(text).unwrap_or_default())
}

/// Names a likely cause that a parser's message hides.
fn lookalike_hint(text: &str) -> Option<String> {
    const LOOKALIKES: [(&[&str], &str); 5] = [
        (&["“", "‘"], "curly quotes; use straight ones"),
        (&["\u{a0}"], "a no-break space; use a plain one"),
        (&["```"], "a Markdown fence; remove it"),
        (
            &["- * ", ": * ", "[* "],
            "a bare `*`; put the rule in quotes",
        ),
        (&["\t"], "a tab, which YAML can't indent with"),
    ];
    LOOKALIKES.iter().find_map(|(signs, found)| {
        let has_one = |code: &str| signs.iter().any(|sign| code.contains(sign));
        let mut code = text.lines().filter_map(|line| line.split('#').next());
        Some(format!(
            " (line {} has {found})",
            code.position(has_one)? + 1
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parsers_error_repeats_no_credential_or_control_character() {
        let jwt = crate::base::jwt::tests::with_claims(serde_json::json!({"sub": "a"}));
        for key in [&*jwt, r"\u001b"] {
            for (name, sign) in [("a.toml", " ="), ("a.yaml", ":")] {
                let twice = format!("\"{key}\"{sign} 1\n").repeat(2);
                let error = parse(Path::new(name), &twice).err().unwrap();
                assert!(error.contains("line 2"), "{error}");
                assert!(!error.contains(&jwt[..30]) && !error.contains('\x1b'));
            }
        }
    }

    #[test]
    fn both_file_formats_keep_a_number_as_it_was_written() {
        let number = r"[-+]?(0|[1-9][0-9]{0,8})(\.[0-9]{1,4})?(e[0-9]{1,2})?|0x[0-9a-fA-F]{1,6}";
        crate::base::testing::check(number, |written: String| {
            let from_toml = toml::parse(&format!("[a]\nb = {written} # id\n"));
            let from_yaml = yaml::parse(&format!("a:\n  b: {written} # id\n"));
            for table in [from_toml, from_yaml] {
                let tree = Shape::Table(table.unwrap()).into_json(false);
                assert_eq!(tree["a"]["b"], written);
            }
        });
    }
}
