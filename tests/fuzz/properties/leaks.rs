//! Puts credentials into an input, and checks that no message repeats one.

/// It signs nothing, and is too long for a fuzzer to come upon.
pub const SIGNATURE: &str = "Qm9ndXMgc2lnbmF0dXJlIGZvciBmdXp6aW5nIG9ubHk";

/// The input as text, with a JWT for each `§`.
pub fn with_credentials(input: &[u8]) -> String {
    // A fuzzer learns from comparisons, and a signature with no JWT around it is no credential.
    let text = String::from_utf8_lossy(input).replace(SIGNATURE, "");
    let jwt = format!("eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJmdXp6ZXIifQ.{SIGNATURE}");
    text.replace('§', &jwt)
}

#[track_caller]
pub fn assert_no_credential(shown: &str) {
    assert!(!shown.contains(SIGNATURE), "a credential in {shown:?}");
}

#[track_caller]
pub fn assert_fit_to_print(message: &str) {
    assert_no_credential(message);
    let has_control = message.contains(char::is_control);
    assert!(!has_control, "a control character in {message:?}");
}
