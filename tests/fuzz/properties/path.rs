//! The input is a request's target.

use http::uri::PathAndQuery;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::rules::Path;

pub fn check(target: &[u8]) {
    let Ok(target) = PathAndQuery::try_from(target) else {
        return;
    };
    let sent = target.path();
    let (Ok(path), true) = (Path::parse(sent), sent.starts_with('/')) else {
        return;
    };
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
