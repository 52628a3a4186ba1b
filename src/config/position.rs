//! Finds a key or a list's item in a file's text, for a message that names the line.
//!
//! Neither parser keeps positions in its tree, and a search works for both formats.

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

/// Of the last part of a dotted `key`, behind each part before it that the text has.
pub fn of_key(text: &str, key: &str) -> Option<usize> {
    let text = text.to_ascii_lowercase().replace('-', "_");
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let (mut from, mut found) = (0, None);
    for part in key.split('.').filter(|part| !part.is_empty()) {
        found = find(&text, from, part, |before, after| {
            let after = after.trim_start_matches(['"', '\'', ' ', '\t']);
            !before.ends_with(is_name) && after.starts_with([':', '=', '.', ']'])
        });
        from = found.unwrap_or(from);
    }
    found
}

/// Of the byte `at` in a list's `item`, which comes after `from`.
pub fn in_item(text: &str, from: usize, item: &str, at: usize) -> Option<usize> {
    let spellings: [fn(&str) -> String; 3] = [
        str::to_owned,
        |plain| plain.replace('\\', "\\\\").replace('"', "\\\""),
        |plain| plain.replace('\'', "''"),
    ];
    spellings.into_iter().find_map(|spell| {
        let start = find(text, from, &spell(item), |before, after| {
            let (before, after) = (before.trim_end(), after.trim_start());
            (before.is_empty() || before.ends_with(['"', '\'', '-', ':', '[', ',']))
                && (after.is_empty() || after.starts_with(['"', '\'', ',', ']', '#']))
        })?;
        Some(start + spell(item.get(..at)?).len())
    })
}

/// The first `needle` outside a comment line for which the rest of its line `fits`.
fn find(text: &str, from: usize, needle: &str, fits: impl Fn(&str, &str) -> bool) -> Option<usize> {
    let starts = text
        .get(from..)?
        .match_indices(needle)
        .map(|(at, _)| from + at);
    starts.take(1000).find(|&start| {
        let before = text[..start].rsplit('\n').next().unwrap_or_default();
        let after = text[start + needle.len()..]
            .split('\n')
            .next()
            .unwrap_or_default();
        !before.trim_start().starts_with('#') && fits(before, after)
    })
}

impl Position {
    pub fn of(text: &str, offset: usize) -> Option<Self> {
        let before = text.get(..offset)?;
        Some(Self {
            line: before.matches('\n').count() + 1,
            column: before.rsplit('\n').next()?.chars().count() + 1,
        })
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "at line {}, column {}", self.line, self.column)
    }
}
