//! The header fields of a head that say nothing about its framing.

use http::{HeaderMap, HeaderName, HeaderValue};
use pingora::http::{RequestHeader, ResponseHeader};

/// Writes fields straight into a head on its way out. Copying them into a header map for pingora
/// would take a sixth of a call's instructions.
pub struct Fields<'a>(pub(super) &'a mut Vec<u8>);

/// A field's name as its sender spelt it. Only a parsed name makes one, so it holds no line break.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    pub known_as: &'a HeaderName,
    spelling: &'a [u8],
}

impl<'a> Name<'a> {
    pub fn spelling(&self) -> &'a [u8] {
        self.spelling
    }
}

impl<'a> From<&'a HeaderName> for Name<'a> {
    fn from(name: &'a HeaderName) -> Self {
        let spelling: &[u8] = match *name {
            http::header::HOST => b"Host",
            http::header::AUTHORIZATION => b"Authorization",
            _ => name.as_ref(),
        };
        Self {
            known_as: name,
            spelling,
        }
    }
}

impl Fields<'_> {
    pub fn add(&mut self, name: Name<'_>, value: &HeaderValue) {
        debug_assert!(!matches!(
            *name.known_as,
            http::header::CONTENT_LENGTH | http::header::TRANSFER_ENCODING
        ));
        for part in [name.spelling, b": ", value.as_bytes(), b"\r\n"] {
            self.0.extend_from_slice(part);
        }
    }
}

pub fn request_fields(head: &RequestHeader) -> impl Iterator<Item = (Name<'_>, &HeaderValue)> {
    let spellings = head.case_header_iter().map(|(name, _)| name.as_slice());
    spelt(&head.headers, spellings)
}

pub fn reply_fields(head: &ResponseHeader) -> impl Iterator<Item = (Name<'_>, &HeaderValue)> {
    let spellings = head.case_header_iter().map(|(name, _)| name.as_slice());
    spelt(&head.headers, spellings)
}

/// Pairs `headers` with the spellings that pingora kept of their names, if it kept any.
fn spelt<'a>(
    headers: &'a HeaderMap,
    mut spellings: impl Iterator<Item = &'a [u8]>,
) -> impl Iterator<Item = (Name<'a>, &'a HeaderValue)> {
    headers.iter().map(move |(known_as, value)| {
        let spelling = spellings.next().unwrap_or(known_as.as_ref());
        (Name { known_as, spelling }, value)
    })
}

/// The items of a value such as `keep-alive, upgrade`.
pub fn items(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    list.as_bytes()
        .split(|byte| *byte == b',')
        .map(<[u8]>::trim_ascii)
}
