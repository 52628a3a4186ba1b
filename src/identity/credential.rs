//! What a call brings in its headers to say whom it acts for.

use http::header::{AUTHORIZATION, HeaderName};
use http::{HeaderMap, HeaderValue};

use crate::base::headers::SUBJECT_TOKEN;
use crate::base::jwt;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{HANDLE_PREFIX, looks_like_token};

/// What the app is given as its API key.
pub const PLACEHOLDER: &str = "swirls-proxy";
pub const OLD_API_KEY: &str = "A call brought a Swirls API key, which was replaced by the \
    workload's token. With it the app can go to Swirls past the proxy, so delete it in Swirls, \
    and give the app the key `swirls-proxy`.";

pub enum Brought<'a> {
    /// Or only a placeholder.
    Nothing,
    /// It stands for the organisation, as the workload does. With users on, it counts as a JWT.
    ApiKey,
    Jwt(&'a HeaderValue),
    Handle(&'a str),
}

impl<'a> Brought<'a> {
    pub fn read(headers: &'a HeaderMap, has_users: bool) -> Result<Self, Problem> {
        if !has_users {
            return Self::with_users_off(headers);
        }
        Ok(match users_credential(headers)? {
            None => Self::Nothing,
            Some(handle) if is_handle(handle) => Self::Handle(jwt_in(handle)),
            Some(jwt) => Self::Jwt(jwt),
        })
    }

    /// A call that was meant to act for a user must not go as the workload.
    fn with_users_off(headers: &'a HeaderMap) -> Result<Self, Problem> {
        let own = headers.get_all(AUTHORIZATION);
        let mut all = own.iter().chain(headers.get_all(SUBJECT_TOKEN));
        let mut words = own.iter().flat_map(real_words).peekable();
        if let Some(handle) = all.find(|value| is_handle(value)) {
            Ok(Self::Handle(jwt_in(handle)))
        } else if headers.contains_key(SUBJECT_TOKEN) {
            Err(Code::RequestRefused.because(
                "The call has a Swirls-Subject-Token, but users.mode is off",
                "Set users.mode to optional or required, or leave the header out",
            ))
        } else if words.peek().is_none() {
            Ok(Self::Nothing)
        } else if words.all(|word| word.starts_with("ak_")) {
            Ok(Self::ApiKey)
        } else {
            Err(Code::UserTokenRejected.because(
                "The call has a JWT or a token of its own, but users.mode is off, so it would go \
                 as the workload",
                "To act as its user, set users.mode and users.issuers, and point any tokenUrl of \
                 the SDK at this proxy's /.swirls-proxy/token. To act as the workload, send \
                 `Bearer swirls-proxy`",
            ))
        }
    }
}

/// What is not text is no JWT, and is refused as an empty one.
pub fn jwt_in(credential: &HeaderValue) -> &str {
    let text = str::from_utf8(credential.as_bytes()).unwrap_or_default();
    jwt::strip_bearer(text).unwrap_or(text)
}

/// The words of a header that are no placeholders, whatever scheme or quotes are around them.
fn real_words(credential: &HeaderValue) -> impl Iterator<Item = &str> {
    let text = credential.as_bytes().utf8_chunks();
    text.flat_map(|text| text.valid().split([' ', '\t', '"', '\'', ',']))
        .filter(|word| looks_like_token(word))
}

/// Any word that starts as one does, so that a damaged handle never goes as the workload.
fn is_handle(credential: &HeaderValue) -> bool {
    let text = credential.as_bytes();
    memchr::memmem::find_iter(text, HANDLE_PREFIX)
        .any(|at| at == 0 || b" \t\"':=,<".contains(&text[at - 1]))
}

/// Anything but the placeholder counts, so that an app's bug never acts as the workload.
fn users_credential(headers: &HeaderMap) -> Result<Option<&HeaderValue>, Problem> {
    let only = |name: HeaderName| {
        let mut values = headers.get_all(&name).iter();
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Code::RequestRefused.because(
                format!("The call has more than one {name} header"),
                "Send one",
            )),
        }
    };
    let Some(subject) = only(SUBJECT_TOKEN)? else {
        let is_placeholder = |own: &str| jwt::strip_bearer(own) == Some(PLACEHOLDER);
        return Ok(only(AUTHORIZATION)?.filter(|own| !own.to_str().is_ok_and(is_placeholder)));
    };
    let is_other = |own: &HeaderValue| is_handle(own) && jwt_in(own) != jwt_in(subject);
    if headers.get_all(AUTHORIZATION).iter().any(is_other) {
        // The grant's rules would be lost without a word.
        let cause = "The call has a handle in Authorization, and another Swirls-Subject-Token";
        return Err(Code::RequestRefused.because(cause, "Send only the handle"));
    }
    Ok(Some(subject))
}
