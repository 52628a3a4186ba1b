//! The input is a query, a line end and a form. A form with no `grant_type` gets the required fields.

use url::form_urlencoded;

use super::leaks::{SIGNATURE, assert_fit_to_print, assert_no_credential, with_credentials};
use crate::call::{GrantRequest, Revocation};
use crate::identity::exchange::GRANT_TYPE;
use crate::rules::{List, Path, Rule};

const LISTS: [(&str, List); 3] = [
    ("allow", List::Allow),
    ("deny", List::Deny),
    ("limit", List::Limits),
];
const IGNORED: [&str; 2] = ["client_id", "requested_token_type"];
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

pub fn check(input: &[u8]) {
    let input = with_credentials(input);
    let (query, form) = input.split_once('\n').unwrap_or(("", &input));
    match Revocation::parse(form.as_bytes(), query) {
        Ok(revocation) => compare_revocation(&revocation, query, form),
        Err(problem) => assert_fit_to_print(&problem.to_string()),
    }
    let form = match form.contains("grant_type") {
        true => form.to_owned(),
        false => {
            format!(
                "grant_type={GRANT_TYPE}&subject_token=a.b.c&subject_token_type={JWT_TYPE}&{form}"
            )
        }
    };
    match GrantRequest::parse(form.as_bytes(), query) {
        Ok(request) => compare_request(&request, query, &form),
        Err(problem) => assert_fit_to_print(&problem.to_string()),
    }
}

fn fields(query: &str, form: &str) -> Vec<(String, String)> {
    let pairs = [query, form].map(|part| form_urlencoded::parse(part.as_bytes()).into_owned());
    pairs.into_iter().flatten().collect()
}

fn take(fields: &mut Vec<(String, String)>, name: &str) -> Vec<String> {
    let taken = fields.extract_if(.., |(own, _)| own == name);
    taken.map(|(_, value)| value).collect()
}

/// Every field that was sent is in the request, since one that is dropped widens the grant.
fn compare_request(request: &GrantRequest, query: &str, form: &str) {
    assert!(!query.contains(SIGNATURE), "a credential in a URL is taken");
    let (mut fields, scope) = (fields(query, form), &request.scope);
    let widens = |name: &str| matches!(name, "allow" | "deny" | "limit" | "grant");
    fields.retain(|(name, value)| !value.is_empty() || widens(name));
    let mut sent = |name| take(&mut fields, name);
    for (name, list) in LISTS {
        let kept = Vec::from_iter(scope.rules.of(list).map(Rule::text));
        assert_eq!(
            kept,
            Vec::from_iter(sent(name).iter().map(|rule| rule.trim()))
        );
        kept.into_iter().for_each(assert_no_credential);
    }
    for line in sent("procedure") {
        let name = line.split_whitespace().next().unwrap();
        let path = Path::parse(&format!("/api/rpc/{name}")).unwrap();
        assert!(scope.rules.procedures.at(&path).is_some());
    }
    assert_eq!(sent("grant_type"), [GRANT_TYPE]);
    assert_eq!(sent("subject_token"), [request.jwt.expose()]);
    assert_eq!(sent("subject_token_type").len(), 1);
    let extends = request.extends.as_ref().map(|handle| handle.expose());
    assert_eq!(sent("grant"), extends.as_slice());
    assert_eq!(sent("label"), scope.label.as_deref().as_slice());
    assert_no_credential(scope.label.as_deref().unwrap_or_default());
    let seconds = Vec::from_iter(
        sent("expires_in")
            .iter()
            .map(|life| life.trim().parse().unwrap_or(u64::MAX)),
    );
    assert_eq!(seconds, request.life.map(|life| life.as_secs()).as_slice());
    fields.retain(|(name, _)| !IGNORED.contains(&&**name));
    assert_eq!(fields, [], "fields are dropped");
}

fn compare_revocation(revocation: &Revocation, query: &str, form: &str) {
    assert!(!query.contains(SIGNATURE), "a credential in a URL is taken");
    let mut fields = fields(query, form);
    fields.retain(|(name, value)| !value.is_empty() || name == "label");
    let (tokens, labels) = (take(&mut fields, "token"), take(&mut fields, "label"));
    let token = match revocation {
        Revocation::OfHandle(handle) => handle,
        Revocation::OfUser { jwt, label } => {
            assert_eq!(labels, label.as_deref().as_slice());
            jwt
        }
    };
    assert!(matches!(&*tokens, [sent] if sent.contains(token.expose())));
    fields.retain(|(name, _)| name != "token_type_hint" && name != "client_id");
    assert_eq!(fields, [], "fields are dropped");
}
