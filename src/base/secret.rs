//! Credentials, in types that can't be printed or serialised.

use std::borrow::Cow;

use http::HeaderValue;
use memchr::memmem;
use percent_encoding::percent_decode;
use zeroize::Zeroizing;

use super::shapes::{
    ends_word, holds_credential, holds_jwt, holds_key, is_token_char, may_hold_credential,
};

pub use crate::base::shapes::{HANDLE_PREFIX, looks_like_api_key, looks_like_token};

const REDACTED: &str = "[redacted]";

/// This many characters in a row from a credential count as a leak of it.
const TELLING_RUN: usize = 16;

/// A JWT, a password or a key.
#[derive(Clone, derive_more::Debug, PartialEq, Eq)]
#[debug("{REDACTED}")]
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

/// An access token, ready to attach.
#[derive(derive_more::Debug)]
#[debug("{REDACTED}")]
pub struct Bearer(HeaderValue);

impl Bearer {
    const SCHEME: &str = "Bearer ";

    /// `None` unless the token is one word of visible ASCII.
    pub fn new(token: &Secret) -> Option<Self> {
        let text = token.expose();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return None;
        }
        token.header(Self::SCHEME).map(Self)
    }

    pub fn header(&self) -> &HeaderValue {
        &self.0
    }

    pub fn token(&self) -> &[u8] {
        &self.0.as_bytes()[Self::SCHEME.len()..]
    }

    /// As it is, or percent-encoded.
    pub fn is_echoed_in(&self, text: &[u8]) -> bool {
        let token = self.token();
        let is_in = |text: &[u8]| memmem::find(text, token).is_some();
        text.len() >= token.len() && (is_in(text) || is_in(&Cow::from(percent_decode(text))))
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
    let is_secret = |run: &[u8]| {
        (secrets.iter()).any(|secret| memmem::find(secret.0.as_bytes(), run).is_some())
    };
    let leaks = |word: &str| word.as_bytes().windows(TELLING_RUN).any(is_secret);
    hide_words(&text, |c| !is_token_char(c), leaks)
}

/// Whether any of `text` has the shape of a JWT, an API key or a grant's handle.
pub fn looks_like_credential(text: &str) -> bool {
    may_hold_credential(text) && text.split(ends_word).any(holds_credential)
}

/// As a pasted credential does, unlike a file that is named after a key.
pub fn ends_in_credential(text: &str) -> bool {
    text.rsplit(ends_word).next().is_some_and(holds_jwt)
        || (text.rsplit(|c| !is_token_char(c)).next()).is_some_and(holds_key)
}

/// `text` with `[redacted]` for each word that holds a credential. Shorten it only afterwards.
pub fn mask(text: &str) -> Cow<'_, str> {
    match looks_like_credential(text) {
        true => hide_words(text, ends_word, holds_credential).into(),
        false => text.into(),
    }
}

fn hide_words(text: &str, ends_word: fn(char) -> bool, hides: impl Fn(&str) -> bool) -> String {
    let pieces = text.split_inclusive(ends_word).flat_map(|piece| {
        let word = piece.trim_end_matches(ends_word);
        let shown = if hides(word) { REDACTED } else { word };
        [shown, &piece[word.len()..]]
    });
    pieces.collect()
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
        let before = "(/surveyJobs/|é |\")?";
        let joined = "(Bearer%20|token=|x_|%ff)?";
        let after = r"(/keyJar\.json| Next|é|&a=1)?";
        let inputs = (before, joined, &*credential, after, 0..40usize);
        crate::base::testing::check(inputs, |(before, joined, found, after, at)| {
            let at = at % found.len();
            let (start, byte, end) = (&found[..at], found.as_bytes()[at], &found[at + 1..]);
            for spelt in [
                found.clone(),
                format!("{start}%{byte:02x}{end}"),
                format!("{start}%25{byte:02X}{end}"),
                found.bytes().map(|byte| format!("%{byte:02X}")).collect(),
            ] {
                let text = format!("{before}{joined}{spelt}{after}");
                let masked = format!("{before}{REDACTED}{after}");
                assert_eq!(
                    mask(&format!("{text} {text}")),
                    format!("{masked} {masked}")
                );
            }
            let pasted = format!("{before}{found}{after}");
            assert_eq!(ends_in_credential(&pasted), after.is_empty());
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
            "/files/the%20report%20for%20the%20board%2Epdf",
        ] {
            assert_eq!(mask(name), name);
        }
    }

    #[test]
    fn no_text_upsets_the_mask() {
        let pieces = r"(eyJ|eyJhbGciOiJFUzI1NiJ9|spg_|sk_|[.=%é_ ]|[a-zA-Z0-9]{1,30}){0,12}";
        crate::base::testing::check(pieces, |text: String| {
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
