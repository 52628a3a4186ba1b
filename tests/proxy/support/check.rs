//! Assertions on what the binary says.

/// Requires each of `words`, in any letter case.
#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        let found = text.to_lowercase().contains(&word.to_lowercase());
        assert!(found, "no {word:?} in: {text}");
    }
}

/// Requires that no credential shows in `text`, nor any dotted part of a JWT.
#[track_caller]
pub fn assert_hides(text: &str, credentials: &[impl AsRef<str>]) {
    for credential in credentials.iter().map(AsRef::as_ref) {
        let parts = credential.split('.').filter(|part| part.len() >= 16);
        for part in parts.chain([credential]) {
            assert!(!text.contains(part), "{part:?} shows in: {text}");
        }
    }
}
