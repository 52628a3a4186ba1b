//! Paths that are written in another tool's syntax, and what they would be in ours.

use super::condition::is_invisible;

const MAX_SUGGESTED: usize = 8;

/// The paths that `path` would stand for in the syntax of another tool.
pub fn as_globs(path: &str, is_rpc: bool) -> Vec<String> {
    let group = path
        .find('(')
        .zip(path.find(')'))
        .filter(|(open, close)| open < close);
    let (before, choices, after) = match group {
        Some((open, close)) => (&path[..open], &path[open + 1..close], &path[close + 1..]),
        None => ("", path, ""),
    };
    let mut choices = choices
        .split(['|', ','])
        .filter(|choice| !choice.is_empty());
    let first = choices.next().unwrap_or_default();
    // In `/a/b|c` the second choice is for the last segment.
    let folder = first.rfind('/').map_or("", |slash| &first[..=slash]);
    let others = choices
        .take(MAX_SUGGESTED)
        .map(|choice| match choice.starts_with('/') {
            true => choice.to_owned(),
            false => format!("{folder}{choice}"),
        });
    let choices = [first.to_owned()].into_iter().chain(others);
    choices
        .map(|choice| as_glob(&format!("{before}{choice}{after}"), is_rpc))
        .collect()
}

fn as_glob(path: &str, is_rpc: bool) -> String {
    let path = path.replace(".+", "*").replace('…', "*");
    // Under /api/rpc/ a dot is a slash, so `secrets.*` is right as it is.
    let path = if is_rpc {
        path
    } else {
        path.replace(".*", "*")
    };
    let is_stray =
        |c| matches!(c, '^' | '$' | '(' | ')' | '"' | '\'' | '`') || is_invisible(c) && c != ' ';
    let segments = path.split('/').map(|segment| {
        let is_placeholder = segment.starts_with([':', '<', '{', '$']) && segment.len() > 1;
        let is_named_star = matches!(segment, "*path" | "*rest" | "*splat" | "+" | "*+" | "...");
        match is_placeholder || is_named_star {
            true => "*".to_owned(),
            false => segment.replace(is_stray, ""),
        }
    });
    segments.collect::<Vec<_>>().join("/")
}
