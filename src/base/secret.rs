//! Credentials, in types that can't be printed or serialised.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use http::HeaderValue;
use zeroize::Zeroizing;

use super::shapes::{self, KEY_PREFIXES, is_token_char};

pub use crate::base::shapes::{HANDLE_PREFIX, looks_like_token};

const REDACTED: &str = "[redacted]";

/// This many characters in a row from a credential count as a leak of it.
const TELLING_RUN: usize = 16;

/// A JWT, a password or a key.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Zeroizing<String>);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(Zeroizing::new(text.into()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The secret after `prefix`, or `None` if a header can't hold it.
    pub fn header(&self, prefix: &str) -> Option<HeaderValue> {
        let mut value = HeaderValue::try_from(format!("{prefix}{}", self.expose())).ok()?;
        value.set_sensitive(true);
        Some(value)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

/// An access token, ready to attach.
pub struct Bearer {
    header: HeaderValue,
    /// The part of `header` that an echo holds whether or not it was percent-encoded.
    telltale: Range<usize>,
}

impl Bearer {
    const SCHEME: &str = "Bearer ";

    /// `None` unless the token is one word of visible ASCII.
    pub fn new(token: &Secret) -> Option<Self> {
        let text = token.expose();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return None;
        }
        let telltale = text
            .split(|c: char| !is_token_char(c) && c != '.')
            .max_by_key(|run| run.len())
            .filter(|run| run.len() >= TELLING_RUN)
            .unwrap_or(text);
        let start = Self::SCHEME.len() + text.find(telltale)?;
        Some(Self {
            header: token.header(Self::SCHEME)?,
            telltale: start..start + telltale.len(),
        })
    }

    pub fn header(&self) -> &HeaderValue {
        &self.header
    }

    pub fn is_echoed_in(&self, text: &[u8]) -> bool {
        let telltale = &self.header.as_bytes()[self.telltale.clone()];
        text.len() >= telltale.len() && memchr::memmem::find(text, telltale).is_some()
    }
}

impl fmt::Debug for Bearer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REDACTED)
    }
}

/// Takes `secrets` out of a server's words: whole, cut short or in pieces.
pub fn redact(text: &str, secrets: &[&Secret]) -> String {
    let mut text = text.to_owned();
    for secret in secrets.iter().filter(|secret| !secret.expose().is_empty()) {
        // A server that repeats the request's body repeats it as it was encoded.
        let plain = secret.expose();
        let json = serde_json::Value::from(plain).to_string();
        let form = String::from_iter(url::form_urlencoded::byte_serialize(plain.as_bytes()));
        for spelling in [&json[1..json.len() - 1], &form, plain] {
            text = text.replace(spelling, REDACTED);
        }
    }
    let leaks = |word: &str| {
        let mut runs = word.as_bytes().windows(TELLING_RUN);
        runs.any(|run| {
            let holds = |secret: &&Secret| memchr::memmem::find(secret.0.as_bytes(), run).is_some();
            secrets.iter().any(holds)
        })
    };
    text.split_inclusive(|c| !is_token_char(c))
        .flat_map(|piece| {
            let word = piece.trim_end_matches(|c| !is_token_char(c));
            let shown = if leaks(word) { REDACTED } else { word };
            [shown, &piece[word.len()..]]
        })
        .collect()
}

/// Whether `text` starts as the keys of Swirls, Clerk and Supabase do.
pub fn looks_like_api_key(text: &str) -> bool {
    KEY_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
}

/// Whether any of `text` has the shape of a JWT, an API key or a grant's handle.
pub fn looks_like_credential(text: &str) -> bool {
    shapes::credentials(text).next().is_some()
}

/// As a pasted credential does, unlike a file that is named after one.
pub fn ends_in_credential(text: &str) -> bool {
    shapes::credentials(text).any(|found| found.end == text.len())
}

/// `text` with `[redacted]` for whatever has a credential's shape. Shorten it only afterwards.
pub fn mask(text: &str) -> Cow<'_, str> {
    let (mut masked, mut shown_from) = (String::new(), 0);
    for found in shapes::credentials(text) {
        masked.extend([&text[shown_from..found.start], REDACTED]);
        shown_from = found.end;
    }
    match shown_from {
        0 => text.into(),
        _ => (masked + &text[shown_from..]).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JWT: &str = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJ3b3JrbG9hZCJ9.c2lnbmF0dXJlLWJ5dGVzLWhlcmU";

    #[test]
    fn debug_output_holds_no_credential() {
        let secret = Secret::new(JWT);
        let bearer = Bearer::new(&secret).unwrap();
        let shown = format!("{secret:?} {bearer:?} {:?}", bearer.header());
        assert_eq!(shown, "[redacted] [redacted] Sensitive");
    }

    #[test]
    fn an_echo_is_redacted_whole_or_in_part() {
        let secret = Secret::new(JWT);
        let redacted = |text: &str| redact(text, &[&secret]);
        assert_eq!(redacted(&format!("bad '{JWT}'")), "bad '[redacted]'");
        assert_eq!(
            redacted(&format!("é {}…", &JWT[..40])),
            "é [redacted].[redacted]…"
        );
        assert_eq!(redacted("unsupported_token_type"), "unsupported_token_type");
    }

    #[test]
    fn a_credential_is_masked_wherever_it_stands() {
        let credential = format!(
            "{}|{}|spg_[A-Za-z0-9_-]{{43}}|(ak_|sk_live_|sb_secret_|swirls_)[a-z][0-9][A-Z][A-Za-z0-9]{{24}}",
            JWT.replace('.', r"\."),
            r"eyAiYWxnIjogIkhTMjU2IiB9\.e30=\.[A-Za-z0-9_-]{43}=",
        );
        let before = "(/surveyJobs/|é |Bearer%20|token=|x_|\")?";
        let after = r"(/keyJar\.json|\. Next|é|&a=1)?";
        crate::base::seeded::check((before, &*credential, after), |(before, found, after)| {
            let text = format!("{before}{found}{after}");
            let masked = format!("{before}{REDACTED}{after}");
            assert_eq!(
                mask(&format!("{text} {text}")),
                format!("{masked} {masked}")
            );
            assert!(looks_like_credential(&text));
            assert_eq!(ends_in_credential(&text), after.is_empty());
        });
    }

    #[test]
    fn a_jwt_that_lost_either_end_is_still_masked() {
        assert_eq!(mask(&JWT[..30]), REDACTED);
        let headless = format!("{}{}", &JWT[21..], "x".repeat(20));
        assert_eq!(mask(&headless), REDACTED);
    }

    #[test]
    fn a_name_is_no_credential() {
        for name in [
            "surveyJobs",
            "POST /api/rpc/surveyJobs/list",
            "surveyJobsOverview.listAllOfThemForThisProject.json",
            "keyJsonWebToken.v1.jwt",
            "eyJpZCI6MTIzNDV9.json",
            "swirls_proxy_production_tokenFile_v2",
            "sk_reports-20260131-for-the-board",
            "task_0123456789abcdef0123456789abcdef",
            "spg_too_short",
        ] {
            assert_eq!(mask(name), name);
        }
    }

    #[test]
    fn no_text_upsets_the_mask() {
        let pieces = r"(eyJ|eyJhbGciOiJFUzI1NiJ9|spg_|sk_|[.=%é_ ]|[a-zA-Z0-9]{1,30}){0,12}";
        crate::base::seeded::check(pieces, |text: String| {
            assert_eq!(mask(&text) != text, looks_like_credential(&text));
        });
    }

    #[test]
    fn a_percent_encoded_token_is_still_an_echo() {
        let bearer = Bearer::new(&Secret::new("ab+0123456789abcdefghij/cd==")).unwrap();
        assert!(bearer.is_echoed_in(b"/login?t=ab%2B0123456789abcdefghij%2Fcd%3D%3D"));
        assert!(!bearer.is_echoed_in(b"application/json; charset=utf-8"));
    }

    #[test]
    fn a_token_that_no_header_can_hold_is_refused() {
        for token in ["", "two words", "line\nbreak", "caf\u{e9}"] {
            assert!(Bearer::new(&Secret::new(token)).is_none(), "{token:?}");
        }
    }
}
