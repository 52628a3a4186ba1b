//! The input has three lines: a rule, a call's path and the call's JSON. `$v` stands for the
//! path's last segment.

use super::leaks::{assert_fit_to_print, with_credentials};
use crate::base::key::Key;
use crate::ledger::Remembered;
use crate::rules::body::{Envelope, Found, Picker};
use crate::rules::{self, Argument, Call, Layer, List, Names, Procedures, Role, Rule, Rules};

pub fn check(input: &[u8]) {
    let input = with_credentials(input);
    let mut lines = input.splitn(3, '\n');
    let [text, path, json] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let known = Procedures::default();
    for list in [List::Allow, List::Limits, List::Remember] {
        match rules::check(text, list, &known) {
            Ok(rule) => assert_fit_to_print(&rules::warning(&rule, &known).unwrap_or_default()),
            Err(malformed) => {
                assert!(text.is_char_boundary(malformed.at));
                assert_fit_to_print(&malformed.describe(text));
            }
        }
    }
    if let Ok(rule) = Rule::parse(text, List::Allow) {
        check_denies_what_it_allows(&rule, path, json);
    }
    // No value is ever read as syntax.
    for sent in [text, path, json] {
        let known = [Argument::new("k", [Found::Text(sent.into())])];
        let passes = |list| passes("* * k=$v", list, ("/", path), None, &known);
        assert_eq!(passes(List::Allow), sent == path);
        assert!(sent != path || !passes(List::Deny));
    }
}

/// Doubt goes against the call, so no value may pass a rule in both lists.
fn check_denies_what_it_allows(rule: &Rule, path: &str, json: &str) {
    let fields = Vec::from_iter(rule.fields());
    let mut picker = Picker::new(&fields, Envelope::None, usize::MAX);
    picker.feed(json.as_bytes());
    let picked = fields.iter().zip(picker.finish().unwrap_or_default());
    let arguments = Vec::from_iter(picked.map(|(field, one)| Argument::new(field, one.found)));
    let value = path.rsplit('/').next().unwrap_or_default();
    for subject in [None, Some("Ann")] {
        let passes = |list| passes(rule.text(), list, (path, value), subject, &arguments);
        assert!(!(passes(List::Allow) && passes(List::Deny)));
    }
}

fn passes(
    rule: &str,
    list: List,
    (path, value): (&str, &str),
    subject: Option<&str>,
    known: &[Argument],
) -> bool {
    let rules = vec![Rule::parse(rule, list).unwrap()];
    let (mut names, memory) = (Names::default(), Remembered::default());
    names.define("v", Some(value)).unwrap();
    let mut rules = Rules::new(rules, Procedures::default()).unwrap();
    rules.names = names;
    let (request, ()) = http::Request::post("/").body(()).unwrap().into_parts();
    let call = Call {
        path,
        subject,
        arguments: known,
        ..Call::of(&request, false)
    };
    let layer = Layer {
        name: "grant",
        role: Role::Grants(&rules, Key::WORKLOAD, &memory),
    };
    rules::judge(&call, [layer]).refusal.is_none()
}
