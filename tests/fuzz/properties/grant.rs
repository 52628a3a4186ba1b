//! The input is a query, a line end and a form. A form with no `grant_type` gets the required fields.

use std::collections::BTreeSet;

use futures_util::FutureExt;
use url::form_urlencoded;

use super::leaks::{SIGNATURE, assert_fit_to_print, assert_no_credential, with_credentials};
use crate::call::{GrantRequest, Revocation, Scope};
use crate::identity::exchange::GRANT_TYPE;
use crate::rules::{List, Rule};

const LISTS: [(&str, List); 4] = [
    ("allow", List::Allow),
    ("deny", List::Deny),
    ("limit", List::Limits),
    ("remember", List::Remember),
];
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

pub fn check(input: &[u8]) {
    let input = with_credentials(input);
    let (query, form) = input.split_once('\n').unwrap_or(("", &input));
    if let Err(problem) = Revocation::parse(form.as_bytes(), query) {
        assert_fit_to_print(&problem.to_string());
    }
    let required = format!("grant_type={GRANT_TYPE}&subject_token=a.b.c&subject_token_type=");
    let form = match form.contains("grant_type") {
        true => form.to_owned(),
        false => format!("{required}{JWT_TYPE}&{form}"),
    };
    let compile = |request: GrantRequest| request.scope(|_| Ok(async {})).now_or_never().unwrap();
    match GrantRequest::parse(form.as_bytes(), query).and_then(compile) {
        Ok(scope) => compare_scope(&scope, query, &form),
        Err(problem) => assert_fit_to_print(&problem.to_string()),
    }
}

/// Every rule that was sent is in the request, since one that is dropped may widen the grant.
fn compare_scope(scope: &Scope, query: &str, form: &str) {
    assert!(!query.contains(SIGNATURE), "a credential in a URL is taken");
    assert_no_credential(scope.label.as_deref().unwrap_or_default());
    let fields = [query, form].map(|part| form_urlencoded::parse(part.as_bytes()));
    for (name, list) in LISTS {
        let sent = fields.into_iter().flatten().filter(|(own, _)| own == name);
        let sent = Vec::from_iter(sent.map(|(_, rule)| rule.trim().to_owned()));
        let kept = Vec::from_iter(scope.rules.of(list).map(Rule::text));
        assert_eq!(kept, sent);
        kept.into_iter().for_each(assert_no_credential);
    }
    let given = fields.into_iter().flatten().filter(|(own, _)| own == "let");
    let kept = scope.rules.names.all().flat_map(|(name, values)| {
        (values.into_iter()).map(move |value| format!("{name}={value}"))
    });
    assert_eq!(
        BTreeSet::from_iter(kept),
        BTreeSet::from_iter(given.map(|(_, text)| text.into_owned()))
    );
}
