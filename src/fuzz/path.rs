//! The input is a request's target.

use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use crate::rules::body::Envelope;
use crate::rules::{Path, envelope};

const ALL_BUT_SEPARATORS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .add(b'a')
    .add(b'p');

pub fn check(target: &[u8]) {
    let Ok(target) = PathAndQuery::try_from(target) else {
        return;
    };
    let sent = target.path();
    let canonical = |path: &str| Path::parse(path).map(|path| path.as_bytes().to_vec());
    assert_eq!(canonical(&sent.to_ascii_uppercase()), canonical(sent));
    let Ok(path) = Path::parse(sent) else {
        assert!(envelope(sent) == Envelope::Rpc, "it may lead to an RPC");
        return;
    };
    assert_eq!(envelope(sent) == Envelope::Rpc, path.is_rpc());
    let respelt = percent_encode(path.as_bytes(), ALL_BUT_SEPARATORS).to_string();
    assert_eq!(canonical(&respelt).as_deref(), Ok(path.as_bytes()));
    if !sent.starts_with('/') {
        return;
    }
    // A server may decode the path any number of times before it resolves it.
    let mut seen = sent.to_owned();
    for _ in 0..3 {
        assert_eq!(resolved(&seen), path.as_bytes(), "read as {seen}");
        match percent_decode_str(&seen).decode_utf8() {
            Ok(decoded) => seen = decoded.replace(' ', "%20"),
            Err(_) => break,
        }
    }
}

/// By the URL standard, in a server that also drops empty segments and what follows a `;`.
fn resolved(path: &str) -> Vec<u8> {
    let url = Url::parse(&format!("http://localhost{path}")).unwrap();
    let mut resolved = b"/".to_vec();
    for segment in url.path_segments().unwrap().filter(|one| !one.is_empty()) {
        let is_rpc = resolved.starts_with(b"/api/rpc/");
        let name = percent_decode_str(segment.split(';').next().unwrap());
        resolved.extend(name.map(|byte| match byte {
            b'.' if is_rpc => b'/',
            _ => byte.to_ascii_lowercase(),
        }));
        // In a procedure's name a final dot is the final slash.
        if !resolved.ends_with(b"/") {
            resolved.push(b'/');
        }
    }
    resolved
}
