//! Reads a TOML or YAML config file into a flat list of known keys.

mod toml;
mod yaml;

use std::fs::File;
use std::path::Path;

use figment::value::{Dict, Value};

use super::catalog::{self, Catalog};
use super::place::{ConfigError, Place, Placed};
use super::position::{self, Position};
use crate::base::text;

pub const MAX_FILE_BYTES: usize = 1024 * 1024;
/// A list that adds up may stand both under a dotted key and in its table.
const MAX_MENTIONS_OF_A_LIST: usize = 2;

/// It has no `Debug`, since its text may hold a credential.
pub struct Document {
    /// As in "set in the file `a.toml`".
    pub origin: String,
    extension: String,
    text: String,
}

impl Document {
    pub fn new(path: &Path, text: String) -> Self {
        let extension = path.extension().unwrap_or_default();
        Self {
            origin: format!("the file {}", text::quote(&path.to_string_lossy())),
            extension: extension.to_string_lossy().to_lowercase(),
            text,
        }
    }

    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        match File::open(path).and_then(|file| text::read(file, MAX_FILE_BYTES)) {
            Ok(text) => Ok(Self::new(path, text)),
            Err(error) => Err(ConfigError(format!(
                "Cannot read {}: {error}. Point --config or SWIRLS_PROXY_CONFIG at a TOML or YAML \
                 file, saved as UTF-8.",
                Self::new(path, String::new()).origin
            ))),
        }
    }

    pub fn names_its_format(&self) -> bool {
        matches!(&*self.extension, "toml" | "yaml" | "yml" | "json")
    }

    /// Its keys may stand behind `optional_prefix`.
    pub fn entries(
        &self,
        catalog: &Catalog,
        optional_prefix: &str,
    ) -> Result<Vec<Placed<Value>>, ConfigError> {
        let Self { origin, text, .. } = self;
        let tree = match &*self.extension {
            "toml" => parse_toml(text),
            _ if self.names_its_format() => parse_yaml(text),
            _ => parse_toml(text).or_else(|as_toml| {
                parse_yaml(text).map_err(|as_yaml| format!("{as_toml}; and {as_yaml}"))
            }),
        };
        let tree = tree.map_err(|error| ConfigError(format!("Cannot read {origin}: {error}.")))?;
        let mut entries: Vec<Placed<Value>> = Vec::new();
        for (name, value) in flatten("", tree, catalog, optional_prefix) {
            let Some(key) = catalog.find(&name) else {
                self.check_other(&name, &value, catalog)?;
                continue;
            };
            let mentions = entries.iter().filter(|known| known.place.key() == name);
            if mentions.count()
                == if key.adds_up {
                    MAX_MENTIONS_OF_A_LIST
                } else {
                    1
                }
            {
                return Err(ConfigError(format!(
                    "{name} is set twice in {origin}. Keep one."
                )));
            }
            let place = Place {
                is_in_file: true,
                position: self.position(&name),
                text: if key.is_list() { text } else { "" }.to_owned(),
                ..Place::new(&name, Some(origin))
            };
            entries.push(place.holding(value));
        }
        Ok(entries)
    }

    fn position(&self, key: &str) -> Option<Position> {
        Position::of(&self.text, position::of_key(&self.text, key)?)
    }

    /// What is no key can only be a table with nothing in it.
    fn check_other(&self, name: &str, value: &Value, catalog: &Catalog) -> Result<(), ConfigError> {
        let origin = &self.origin;
        match value {
            Value::Empty(..) if matches!(name, "policy" | "policy.narrow") => {
                Err(ConfigError(format!(
                    "{name}, set in {origin}: it is blank, so it restricts nothing. Give it \
                     rules, such as deny: [\"secrets.*\"], or remove it."
                )))
            }
            Value::Empty(..) | Value::Dict(..) if name == "policy" || catalog.is_section(name) => {
                Ok(())
            }
            _ => {
                let at = self.position(name).map(|at| format!(" {at}"));
                Err(catalog.unknown(name, &format!("{origin}{}", at.unwrap_or_default())))
            }
        }
    }
}

fn flatten(section: &str, tree: Dict, catalog: &Catalog, prefix: &str) -> Vec<(String, Value)> {
    let entry = |(name, value): (String, Value)| {
        let whole = format!("{section}{}", catalog::normalise(&name));
        let name = whole.strip_prefix(prefix).unwrap_or(&whole);
        match value {
            // An unknown table is entered too: its keys give the better suggestion.
            Value::Dict(_, inner) if catalog.find(name).is_none() && !inner.is_empty() => {
                flatten(&format!("{whole}."), inner, catalog, prefix)
            }
            value => vec![(name.to_owned(), value)],
        }
    };
    tree.into_iter().flat_map(entry).collect()
}

fn parse_toml(text: &str) -> Result<Dict, String> {
    toml::parse(text).map_err(|error| invalid("TOML", &error, text))
}

fn parse_yaml(text: &str) -> Result<Dict, String> {
    match yaml::parse(text).map_err(|error| invalid("YAML", &error.to_string(), text))? {
        Value::Empty(..) => Ok(Dict::new()),
        Value::Dict(_, tree) => Ok(tree),
        _ => Err(format!(
            "it is not a YAML map of `key: value` lines{}",
            lookalike_hint(text)
        )),
    }
}

/// A parser's `error` may repeat a key or a value.
fn invalid(format: &str, error: &str, text: &str) -> String {
    let (error, hint) = (text::printable(error), lookalike_hint(text));
    format!("it is not valid {format}: {error}{hint}")
}

/// Names a likely cause that a parser's message hides.
fn lookalike_hint(text: &str) -> String {
    let hint = text.lines().zip(1..).find_map(|(line, number)| {
        let found = match line.split('#').next()? {
            code if code.contains(['“', '”', '‘', '’']) => {
                "curly quotes; use straight ones"
            }
            code if code.contains('\u{a0}') => "a no-break space; use a plain one",
            code if code.starts_with('\t') && code.contains(": ") => "a tab; indent with spaces",
            code if code.starts_with("```") => "a Markdown fence; remove it",
            code if ["- * ", ": * ", ": [* "]
                .iter()
                .any(|bare| code.contains(bare)) =>
            {
                "a rule that starts with `*`; put the rule in quotes"
            }
            _ => return None,
        };
        Some(format!(" (line {number} has {found})"))
    });
    hint.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parsers_error_repeats_no_credential_or_control_character() {
        let jwt = crate::base::jwt::tests::with_claims(serde_json::json!({"sub": "a"}));
        for (written, shown) in [(&*jwt, "[redacted]"), (r"\u001b", r"\u{1b}")] {
            for parsed in [
                parse_toml(&format!("\"{written}\" = 1\n\"{written}\" = 2")),
                parse_yaml(&format!("a: !!int \"{written}\"")),
                parse_yaml(&format!("\"{written}\": {{a: 1, a: 2}}")),
            ] {
                let error = parsed.unwrap_err();
                assert!(error.contains(shown) && error.contains("line"), "{error}");
            }
        }
    }

    #[test]
    fn both_file_formats_keep_a_number_as_it_was_written() {
        let number = r"[-+]?(0|[1-9][0-9]{0,8})(\.[0-9]{1,4})?(e[0-9]{1,2})?|0x[0-9a-fA-F]{1,6}";
        crate::base::seeded::check(number, |written: String| {
            let from_toml: Value = toml::parse(&format!("[a]\nb = {written} # id\n"))
                .unwrap()
                .into();
            let from_yaml = yaml::parse(&format!("a:\n  b: {written} # id\n")).unwrap();
            for tree in [from_toml, from_yaml] {
                assert_eq!(tree.find("a.b").unwrap().as_str(), Some(&*written));
            }
        });
    }
}
