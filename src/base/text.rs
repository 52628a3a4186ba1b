//! Text from outside: files as people save them, and words that are unsafe to print.

use std::borrow::Cow;
use std::io::{self, Read};

use aws_lc_rs::digest::{SHA256, digest};
use encoding_rs::UTF_8;
use zeroize::Zeroizing;

use crate::base::secret;

pub const MAX_FIELD_BYTES: usize = 200;
const MAX_PRINTED_BYTES: usize = 300;
/// OpenID Connect allows a subject 255.
pub const MAX_IDENTIFIER_BYTES: usize = 256;

pub const NOT_TEXT: &str = "it is not text in UTF-8, or in UTF-16 with a byte order mark";

/// Reads at most `limit` bytes of text, with every line end as `\n`.
pub fn read(source: impl Read, limit: usize) -> io::Result<String> {
    let mut bytes = Zeroizing::new(Vec::new());
    source.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        let limit = limit / 1024;
        return Err(io::Error::other(format!(
            "it is larger than the limit of {limit} KiB"
        )));
    }
    let (text, _, is_malformed) = UTF_8.decode(&bytes);
    let text = Zeroizing::new(text.into_owned());
    if is_malformed || text.contains('\0') {
        return Err(io::Error::other(NOT_TEXT));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Drops the spaces and the one pair of quotes that a paste or an env file leaves around a value.
pub fn unquote(text: &str) -> &str {
    let text = text.trim();
    [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')]
        .into_iter()
        .find_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close))
        .map_or(text, str::trim)
}

/// Someone else's words, made fit for a log or a terminal: short, with no control character, and
/// with nothing that has a credential's shape.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in secret::mask(text).chars() {
        match c {
            _ if shown.len() >= MAX_PRINTED_BYTES => return shown + "…",
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown
}

/// JSON without the characters that it allows, but that a terminal obeys or a log shipper takes for
/// a line end.
pub fn escape_controls(json: &str) -> String {
    let escape = |c: char| match c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    json.chars().map(escape).collect()
}

/// An identifier in at most 274 bytes, such that two that differ still do. A long one keeps its
/// start and gains its hash, which makes it longer than any that is kept whole.
pub fn bounded(identifier: &str) -> Cow<'_, str> {
    if identifier.len() <= MAX_IDENTIFIER_BYTES {
        return identifier.into();
    }
    let start = &identifier[..identifier.floor_char_boundary(200)];
    let hash = digest(&SHA256, identifier.as_bytes());
    let hash = String::from_iter(hash.as_ref().iter().map(|byte| format!("{byte:02x}")));
    format!("{start}…sha256:{hash}").into()
}

/// A value to repeat in an error, unless it may be a credential that was put in the wrong place.
pub fn quote(value: &str) -> String {
    if secret::looks_like_credential(value) {
        "what looks like a credential".to_owned()
    } else {
        format!("`{}`", printable(value))
    }
}

/// The same for texts that differ in letter case. It goes both ways, so that `ſ` and `K` (Kelvin)
/// meet their ASCII letters.
pub fn fold_case(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    // The capital of `ß` is `SS`, so the other one would meet neither.
    let chars = text.chars().map(|c| if c == 'ẞ' { 'ß' } else { c });
    let capitals = chars.flat_map(char::to_uppercase);
    capitals.flat_map(char::to_lowercase).collect()
}

/// Whether `field` is a dotted path into JSON, as rules and receipts name one.
pub fn check_field(field: &str) -> Result<(), String> {
    let is_key = |key: &str| {
        let is_plain = |c: char| c.is_alphanumeric() || "_-@/:".contains(c);
        !key.is_empty() && key.chars().all(is_plain)
    };
    if field.len() > MAX_FIELD_BYTES {
        Err(format!(
            "is longer than the limit of {MAX_FIELD_BYTES} bytes"
        ))
    } else if !field.split('.').all(is_key) {
        Err("is not keys with dots between them, such as input.user".to_owned())
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        crate::base::testing::check("[a-z][ -~é€😀\n]{0,40}", |text: String| {
            for line_end in ["\n", "\r\n", "\r"] {
                let plain = text.replace('\n', line_end);
                let marked = format!("\u{feff}{plain}");
                let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [plain.as_bytes(), marked.as_bytes(), &little, &big] {
                    assert_eq!(read(bytes, 1024).unwrap(), text);
                }
            }
        });
    }

    #[test]
    fn what_is_not_text_is_refused() {
        let utf32 = b"\xff\xfe\0\0a\0\0\0";
        for bytes in [&b"caf\xe9"[..], b"a\0b\0", b"\xff\xfea", utf32, b"\x1f\x8b"] {
            assert_eq!(read(bytes, 1024).unwrap_err().to_string(), NOT_TEXT);
        }
    }

    #[test]
    fn no_bytes_come_out_as_a_control_character() {
        crate::base::testing::check(proptest::prelude::any::<Vec<u8>>(), |bytes| {
            let text = String::from_utf8_lossy(&bytes);
            assert!(!printable(&text).chars().any(char::is_control));
        });
    }

    #[test]
    fn a_bounded_identifier_is_short_and_still_its_own() {
        crate::base::testing::check("[a😀]{40,300}", |one: String| {
            let short = bounded(&one);
            assert!(short.len() <= 274);
            assert_ne!(bounded(&format!("{one}a")), short);
            assert_eq!(bounded(&short) == short, one.len() <= MAX_IDENTIFIER_BYTES);
        });
    }

    #[test]
    fn every_letter_folds_as_its_other_cases_do() {
        for letter in ('\0'..=char::MAX).filter(|c| c.is_lowercase() || c.is_uppercase()) {
            let letter = letter.to_string();
            for other in [letter.to_lowercase(), letter.to_uppercase()] {
                assert_eq!(fold_case(&other), fold_case(&letter), "{letter}");
            }
        }
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = read(io::repeat(b'a'), 2048).unwrap_err();
        assert_eq!(error.to_string(), "it is larger than the limit of 2 KiB");
    }
}
