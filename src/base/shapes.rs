//! Tells what has the shape of a JWT, an API key or a grant's handle, in time linear in the text.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;

/// How the keys of Swirls, Clerk and Supabase start.
const KEY_PREFIXES: [&str; 4] = ["ak_", "sk_", "sb_", "swirls_"];
pub const HANDLE_PREFIX: &str = "spg_";
const HANDLE_LENGTH: usize = HANDLE_PREFIX.len() + 43;
/// A JSON object's start in base64, with no space after the brace or with any.
const JWT_PREFIXES: [&str; 5] = ["eyJ", "eyA", "ewo", "ew0", "ewk"];
const SHORTEST_CREDENTIAL: usize = 25;
const SHORTEST_TOKEN: usize = 20;
/// A URL inside a URL has its escapes escaped again.
const MAX_ENCODINGS: usize = 3;

pub fn is_token_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '-' || c == '_'
}

/// Whether `c` is part of no credential, however that is spelt.
pub fn ends_word(c: char) -> bool {
    !is_token_char(c) && !matches!(c, '.' | '=' | '%')
}

/// A quick look, which most paths and ids fail.
pub fn may_hold_credential(text: &str) -> bool {
    text.len() >= SHORTEST_CREDENTIAL
        && memchr::memchr3(b'_', b'.', b'%', text.as_bytes()).is_some()
}

/// Whether there is one anywhere in `word`, as it stands or under percent escapes.
pub fn holds_credential(word: &str) -> bool {
    let decode = |text: &Cow<'_, str>| match percent_decode_str(text).decode_utf8_lossy() {
        Cow::Owned(decoded) => Some(decoded.into()),
        Cow::Borrowed(_) => None,
    };
    let mut spellings = std::iter::successors(Some(word.into()), decode).take(1 + MAX_ENCODINGS);
    may_hold_credential(word)
        && spellings
            .any(|text| holds_jwt(&text) || text.split(|c| !is_token_char(c)).any(holds_key))
}

/// JSON in base64, then a dot and more than a file's extension. So it may have lost either end.
pub fn holds_jwt(word: &str) -> bool {
    // A name such as `surveyJobs` does not decode to text.
    let starts_json = |start: &[u8]| {
        let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        (JWT_PREFIXES.iter()).any(|prefix| start.starts_with(prefix.as_bytes()))
            && (URL_SAFE_NO_PAD.decode(start)).is_ok_and(|json| json.iter().all(is_text))
    };
    let start = word.as_bytes().windows(16).position(starts_json);
    let parts = start.and_then(|start| word[start..].split_once('.'));
    parts.is_some_and(|(_, rest)| rest.len() >= 8)
}

/// Whether a run of token characters ends in a handle or an API key.
pub fn holds_key(run: &str) -> bool {
    let handle = run.find(HANDLE_PREFIX).map(|at| &run[at..]);
    let after_marks = run.match_indices(['_', '-']).map(|(at, _)| &run[at + 1..]);
    let mut tails = [run].into_iter().chain(after_marks);
    let key = tails.find(|tail| looks_like_api_key(tail));
    handle.is_some_and(|handle| handle.len() >= HANDLE_LENGTH)
        || key.is_some_and(|key| key.len() >= SHORTEST_CREDENTIAL && !reads_as_a_name(key))
}

pub fn looks_like_api_key(text: &str) -> bool {
    KEY_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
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
