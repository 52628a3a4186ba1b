//! Finds what has the shape of a JWT, an API key or a grant's handle, in time linear in the text.

use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::base::json::Json;

/// How the keys of Swirls, Clerk and Supabase start.
pub const KEY_PREFIXES: [&str; 4] = ["ak_", "sk_", "sb_", "swirls_"];
const SHORTEST_KEY: usize = 25;
const SHORTEST_TOKEN: usize = 20;
pub const HANDLE_PREFIX: &str = "spg_";
const HANDLE_LENGTH: usize = HANDLE_PREFIX.len() + 43;
/// A JSON object's start in base64, with no space after the brace or with any.
const JWT_PREFIXES: [&str; 5] = ["eyJ", "eyA", "ewo", "ew0", "ewk"];

pub fn is_token_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '-' || c == '_'
}

/// Where each credential is, in order.
pub fn credentials(text: &str) -> impl Iterator<Item = Range<usize>> {
    // Each shape has a dot or an underscore, and is longer than most names.
    let may_have_one = text.len() > 12 && text.bytes().any(|byte| matches!(byte, b'.' | b'_'));
    let mut next = if may_have_one { 0 } else { text.len() };
    std::iter::from_fn(move || {
        loop {
            let start = next + text[next..].find(is_token_char)?;
            next = text.len() - text[start..].trim_start_matches(is_token_char).len();
            let word = start..next;
            if let Some(found) = jwt(text, word.clone()).or_else(|| key_or_handle(text, word)) {
                next = found.end;
                return Some(found);
            }
        }
    })
}

/// One whose header ends `word`. It may be cut short, or start in the word, as after `%20`.
fn jwt(text: &str, word: Range<usize>) -> Option<Range<usize>> {
    let tail = text[word.end..].trim_start_matches('=').strip_prefix('.')?;
    let decode = |range: Range<usize>| URL_SAFE_NO_PAD.decode(&text[range]).ok();
    // A name such as `surveyJobs` does not decode to text.
    let starts_as_json = |&start: &usize| {
        let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        JWT_PREFIXES
            .iter()
            .any(|prefix| text[start..].starts_with(prefix))
            && start + 12 <= word.end
            && decode(start..start + 12).is_some_and(|bytes| bytes.iter().all(is_text))
    };
    let start = word.clone().find(starts_as_json)?;
    let header = String::from_utf8(decode(start..word.end)?).ok()?;
    let names_algorithm = Json::parse(&header)?.get("alg").is_some();
    let rest = tail.trim_start_matches(|c| is_token_char(c) || c == '.' || c == '=');
    let parts = tail[..tail.len() - rest.len()].trim_end_matches('.');
    let end = text.len() - tail.len() + parts.len();
    // With no `alg` it is the claims, of a JWT that lost its start, only if a signature follows.
    (names_algorithm || parts.len() >= 32).then_some(start..end)
}

fn key_or_handle(text: &str, word: Range<usize>) -> Option<Range<usize>> {
    let handle = text[word.clone()].find(HANDLE_PREFIX);
    let handle = handle
        .map(|at| word.start + at)
        .filter(|at| word.end - at >= HANDLE_LENGTH);
    let starts_key = |&at: &usize| {
        KEY_PREFIXES
            .iter()
            .any(|prefix| text[at..].starts_with(prefix))
            && match text.as_bytes()[..at] {
                [.., b'%', _, _] | [] => true,
                [.., before] => !before.is_ascii_alphanumeric(),
            }
    };
    let key = (word.clone().find(starts_key))
        .filter(|&at| word.end - at >= SHORTEST_KEY && !reads_as_a_name(&text[at..word.end]));
    Some(handle.into_iter().chain(key).min()?..word.end)
}

/// As opposed to a placeholder, such as `undefined` or `YOUR_API_KEY_GOES_HERE`.
pub fn looks_like_token(word: &str) -> bool {
    let is_name = |part: &str| match part.contains(char::is_lowercase) {
        true => reads_as_a_name(part),
        false => reads_as_a_name(&part.to_lowercase()),
    };
    // One digit may number a placeholder, as in `my-placeholder-key-v2`.
    let digits = word.matches(|c: char| c.is_ascii_digit()).count();
    word.len() >= SHORTEST_TOKEN
        && !word.contains(' ')
        && (digits > 1 || !word.split(|c| !is_token_char(c)).all(is_name))
}

/// Words and small numbers, as in `swirls_proxy_tokenFile_v2`.
fn reads_as_a_name(text: &str) -> bool {
    text.split(['_', '-']).all(|part| {
        let letters = part.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_word = |(index, word): (usize, &str)| {
            (index.min(1)..15).contains(&word.len()) && word.bytes().all(|c| c.is_ascii_lowercase())
        };
        let mut words = letters.split(|c: char| c.is_ascii_uppercase()).enumerate();
        part.len() - letters.len() <= 8 && words.all(is_word)
    })
}
