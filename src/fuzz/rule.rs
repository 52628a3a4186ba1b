//! The input has three lines: a rule, a call's path and the call's JSON.

use percent_encoding::percent_decode_str;

use super::leaks::{assert_fit_to_print, with_credentials};
use crate::rules::body::{Envelope, Found, Picker};
use crate::rules::{
    self, Argument, Call, Layer, List, Path, Procedures, Role, Rule, Rules, quote_text,
};

pub fn check(input: &[u8]) {
    let input = with_credentials(input);
    let mut lines = input.splitn(3, '\n');
    let [text, path, json] = [(); 3].map(|()| lines.next().unwrap_or_default());
    for list in [List::Allow, List::Limits] {
        match Rule::parse(text, list) {
            Ok(rule) => {
                check_reprinted(&rule);
                let known = Procedures::default();
                let why = match rules::check(text, list, &known) {
                    Ok(rule) => rules::warning(&rule, &known),
                    Err(malformed) => Some(malformed.why),
                };
                assert_fit_to_print(&why.unwrap_or_default());
                if let Ok(path) = Path::parse(path) {
                    assert_eq!(rule.covers(&path), covers_by_definition(&rule, &path));
                }
                if list == List::Allow && rule.method() != "MCP" {
                    check_denies_what_it_allows(&rule, path, json);
                }
            }
            Err(malformed) => {
                assert!(text.is_char_boundary(malformed.at));
                assert_fit_to_print(&malformed.describe(text));
            }
        }
    }
    check_quoted(json, path);
}

fn check_reprinted(rule: &Rule) {
    let printed = match rule.is_procedure() {
        true => rule.retargeted(rule.target()),
        false => rule.retargeted(&format!("{} {}", rule.method(), rule.target())),
    };
    let again = Rule::parse(&printed, rule.list).unwrap();
    assert_eq!(again.rate, rule.rate, "{printed:?}");
}

fn covers_by_definition(rule: &Rule, path: &Path) -> bool {
    let prefix = if rule.is_procedure() { "/api/rpc/" } else { "" };
    // No rule holds a zero, so that can stand for the wildcard.
    let target = rule.target().trim_end_matches('/').replace('*', "\0");
    let text = path.as_bytes();
    // For each length, whether the pattern so far matches that much of the path.
    let mut matched = vec![false; text.len() + 1];
    matched[0] = true;
    for byte in prefix.bytes().chain(percent_decode_str(&target)) {
        let byte = match byte {
            b'.' if path.is_rpc() => b'/',
            _ => byte.to_ascii_lowercase(),
        };
        if byte == 0 {
            (1..=text.len()).for_each(|end| matched[end] |= matched[end - 1]);
        } else {
            for end in (0..=text.len()).rev() {
                matched[end] = end > 0 && matched[end - 1] && text[end - 1] == byte;
            }
        }
    }
    // With or without its final slash.
    matched[text.len()] || matched[text.len() - 1]
}

/// Doubt goes against the call, so no value may pass a rule in both lists.
fn check_denies_what_it_allows(rule: &Rule, path: &str, json: &str) {
    let fields = Vec::from_iter(rule.fields());
    let mut picker = Picker::new(&fields, Envelope::None, usize::MAX);
    picker.feed(json.as_bytes());
    let picked = fields.iter().zip(picker.finish().unwrap_or_default());
    let arguments = Vec::from_iter(picked.map(|(field, one)| Argument::new(field, one.found)));
    for subject in [None, Some("Ann")] {
        let passes = |list| passes(rule.text(), list, path, subject, &arguments);
        assert!(!(passes(List::Allow) && passes(List::Deny)));
    }
}

fn check_quoted(own: &str, other: &str) {
    let rule = format!("a.b x={}", quote_text(own));
    if rule.len() > usize::from(u16::MAX) {
        return;
    }
    for value in [own, other] {
        let arguments = [Argument::new("x", Found::Text(value.into()))];
        let passes = passes(&rule, List::Allow, "/api/rpc/a/b", Some(other), &arguments);
        assert_eq!(passes, value == own, "{rule} for {value:?}");
    }
}

fn passes(rule: &str, list: List, path: &str, subject: Option<&str>, known: &[Argument]) -> bool {
    let rules = Rules::new(
        vec![Rule::parse(rule, list).unwrap()],
        Procedures::default(),
    )
    .unwrap();
    let (request, ()) = http::Request::post("/").body(()).unwrap().into_parts();
    let call = Call {
        path,
        subject,
        arguments: known,
        ..Call::of(&request, false)
    };
    let layer = Layer {
        name: "policy",
        role: Role::Enforces(&rules),
    };
    rules::judge(&call, [layer]).refusal.is_none()
}
