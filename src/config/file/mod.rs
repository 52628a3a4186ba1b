//! Reads a TOML or YAML config file into a flat list of known keys.

mod position;
mod toml;
mod yaml;

use std::fs::File;
use std::path::Path;

use figment::value::{Dict, Value};

pub use position::Position;

use super::catalog::{self, Catalog};
use super::place::ConfigError;
use crate::base::text;

pub const MAX_FILE_BYTES: usize = 1024 * 1024;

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

    pub fn entries(&self, catalog: &Catalog) -> Result<Vec<(String, Value)>, ConfigError> {
        let Self { origin, text, .. } = self;
        let tree = match &*self.extension {
            "toml" => parse_toml(text),
            _ if self.names_its_format() => parse_yaml(text),
            _ => parse_toml(text).or_else(|as_toml| {
                parse_yaml(text).map_err(|as_yaml| format!("{as_toml}; and {as_yaml}"))
            }),
        };
        let tree = tree.map_err(|error| ConfigError(format!("Cannot read {origin}: {error}.")))?;
        let mut entries = Vec::new();
        self.flatten("", tree, catalog, &mut entries)?;
        Ok(entries)
    }

    /// Where `key` is, or with an `item` of its list, the byte at that offset in it.
    pub fn position(&self, key: &str, item: Option<(&str, usize)>) -> Option<Position> {
        let of_key = position::of_key(&self.text, key);
        let of_item = item
            .and_then(|(item, at)| position::in_item(&self.text, of_key.unwrap_or(0), item, at));
        Position::of(&self.text, of_item.or(of_key)?)
    }

    fn flatten(
        &self,
        section: &str,
        tree: Dict,
        catalog: &Catalog,
        entries: &mut Vec<(String, Value)>,
    ) -> Result<(), ConfigError> {
        let origin = &self.origin;
        for (name, value) in tree {
            let name = format!("{section}{}", catalog::normalise(&name));
            if !catalog.adds_up(&name) && entries.iter().any(|(known, _)| *known == name) {
                return Err(ConfigError(format!(
                    "{name} is set twice in {origin}. Keep one."
                )));
            }
            match value {
                value if catalog.find(&name).is_some() => entries.push((name, value)),
                Value::Empty(..) if matches!(&*name, "policy" | "policy.narrow") => {
                    return Err(ConfigError(format!(
                        "{name}, set in {origin}: it is blank, so it restricts nothing. Give it \
                         rules, such as deny: [\"secrets.*\"], or remove it."
                    )));
                }
                Value::Empty(..) if catalog.is_section(&name) => {}
                // An unknown table is entered too: its keys give the better suggestion.
                Value::Dict(_, inner) if catalog.is_section(&name) || !inner.is_empty() => {
                    self.flatten(&format!("{name}."), inner, catalog, entries)?;
                }
                _ => {
                    let at = self.position(&name, None).map(|at| format!(" {at}"));
                    return Err(
                        catalog.unknown(&name, &format!("{origin}{}", at.unwrap_or_default()))
                    );
                }
            }
        }
        Ok(())
    }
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
