//! The forms that ask for a grant and revoke one. A typo in them never widens a grant.

use std::borrow::Cow;
use std::num::{IntErrorKind, NonZeroU64};
use std::time::Duration;

use percent_encoding::percent_decode;

use crate::base::jwt::strip_bearer;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{self, HANDLE_PREFIX, Secret};
use crate::base::text::{quote, unquote};
use crate::call::grants::Scope;
use crate::identity::exchange::GRANT_TYPE;
use crate::rules::{List, Names, Procedures, Rule, Rules, check_in_grant, mentions_built_in};

pub const MAX_FORM_BYTES: usize = 64 * 1024;
const MAX_RULES: usize = 100;
const MAX_GIVEN: usize = 2000;
const MAX_FIELDS: usize = MAX_GIVEN + 2 * MAX_RULES;
const MAX_LABEL_CHARS: usize = 200;
const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:";

pub struct GrantRequest {
    /// A user's JWT, or the handle of which a child is asked for.
    pub subject_token: Secret,
    /// The handle of the grant to extend.
    pub extends: Option<Secret>,
    /// They are costly, and so compiled only for a caller who is known.
    rules: Vec<Written>,
    /// Each as `NAME=VALUE`.
    given: Vec<String>,
    pub label: Option<Box<str>>,
    pub life: Option<Duration>,
}

/// A field's name, the list that it adds to unless it declares a procedure, and its text.
type Written = (&'static str, Option<List>, String);

pub enum Revocation {
    OfHandle(Secret),
    OfUser {
        jwt: Secret,
        label: Option<Box<str>>,
    },
}

/// The fields that have not been taken yet. It has no `Debug`, since some are credentials.
struct Fields<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

pub fn refused(cause: impl Into<String>, fix: impl Into<String>) -> Problem {
    Code::RequestRefused.because(cause, fix)
}

fn wrong(field: &str, text: &str, why: &str) -> Problem {
    refused(
        format!("{} in `{field}` is refused", quote(text)),
        format!("It {why}"),
    )
}

impl<'a> Fields<'a> {
    /// The query may have only the names `in_query`. An empty field is absent, as RFC 6749 says,
    /// except those `kept_empty`, whose absence would mean something else.
    fn read(
        form: &'a [u8],
        query: &'a str,
        in_query: &[&str],
        kept_empty: &[&str],
    ) -> Result<Self, Problem> {
        // What is no name, such as `deny%3Dsecrets.*`, is a rule that went astray.
        let is_name = |name: &str| name.bytes().all(|c| c.is_ascii_lowercase() || c == b'_');
        let parse = |text| {
            let fields = url::form_urlencoded::parse(text).filter(|(name, value)| {
                !value.is_empty() || kept_empty.contains(&&**name) || !is_name(name)
            });
            fields.take(MAX_FIELDS + 1)
        };
        let mut fields: Vec<_> = parse(query.as_bytes()).collect();
        for (name, value) in &fields {
            let fix = match &**name {
                _ if secret::looks_like_credential(value) => {
                    "A URL ends up in logs, so send a JWT or a handle in the form only"
                }
                "limit" => {
                    "The SDK asks for new grants all the time, and each would count from zero. \
                     Cap the user in policy.limits, or send `limit` in the form"
                }
                _ if name == "remember" || (name == "allow" && mentions_built_in(value)) => {
                    "The SDK asks for new grants all the time, and each would remember nothing. \
                     Send `remember`, and rules with $execution or $session, in the form"
                }
                name if in_query.contains(&name) => continue,
                _ => "Check its spelling, or send it in the form",
            };
            return Err(refused(
                format!("The query may not have the field {}", quote(name)),
                fix,
            ));
        }
        fields.extend(parse(form));
        if fields.len() > MAX_FIELDS {
            return Err(too_many_rules());
        } else if [form, query.as_bytes()]
            .iter()
            .any(|text| percent_decode(text).decode_utf8().is_err())
        {
            return Err(refused(
                "A field is not text in UTF-8",
                "Encode the form as URLSearchParams does",
            ));
        }
        Ok(Self(fields))
    }

    fn all(&mut self, name: &str) -> Vec<Cow<'a, str>> {
        let taken = self.0.extract_if(.., |(own, _)| own == name);
        taken.map(|(_, value)| value).collect()
    }

    fn optional(&mut self, name: &str) -> Result<Option<Cow<'a, str>>, Problem> {
        let mut values = self.all(name);
        match &values[..] {
            [value] if value.is_empty() => Err(refused(
                format!("The field `{name}` is empty"),
                "Give it a value, or leave it out",
            )),
            [] | [_] => Ok(values.pop()),
            _ => Err(refused(
                format!("The field `{name}` is given twice"),
                "Give it once",
            )),
        }
    }

    fn required(&mut self, name: &str) -> Result<Cow<'a, str>, Problem> {
        let value = self.optional(name)?;
        value.ok_or_else(|| refused(format!("The form has no `{name}`"), "Add it"))
    }

    fn label(&mut self) -> Result<Option<Box<str>>, Problem> {
        let why = match self.optional("label")? {
            Some(label) if secret::looks_like_credential(&label) => {
                "looks like a credential".to_owned()
            }
            Some(label) if label.chars().count() > MAX_LABEL_CHARS => {
                format!("is longer than the limit of {MAX_LABEL_CHARS} characters")
            }
            label => return Ok(label.as_deref().map(Into::into)),
        };
        Err(refused(
            format!("The label {why}"),
            "Give it a task's or a chat's id, or leave it out",
        ))
    }

    /// `known` are those that were taken, for the message.
    fn refuse_others(&self, ignored: &[&str], known: &str) -> Result<(), Problem> {
        match self.0.iter().find(|(name, _)| !ignored.contains(&&**name)) {
            Some((name, _)) => Err(refused(
                format!("The field {} is not known", quote(name)),
                format!("Send only {known}"),
            )),
            None => Ok(()),
        }
    }
}

impl GrantRequest {
    pub fn parse(form: &[u8], query: &str) -> Result<Self, Problem> {
        let ignored = ["client_id", "requested_token_type"];
        let scope = ["allow", "deny", "procedure", "let", "label", "expires_in"];
        let in_query = [&scope[..], &ignored].concat();
        let kept_empty = ["allow", "deny", "limit", "let", "remember", "grant"];
        let mut fields = Fields::read(form, query, &in_query, &kept_empty)?;
        if fields.required("grant_type")? != GRANT_TYPE {
            let problem = refused(
                "The `grant_type` is not supported",
                format!("Send {GRANT_TYPE}"),
            );
            return Err(problem.with_oauth_error("unsupported_grant_type"));
        }
        let subject_token = Secret::new(fields.required("subject_token")?);
        let declared = fields.required("subject_token_type")?;
        if !matches!(
            declared.strip_prefix(TOKEN_TYPE),
            Some("jwt" | "id_token" | "access_token")
        ) {
            return Err(refused(
                "The `subject_token_type` is not a JWT's",
                format!("Send {TOKEN_TYPE}jwt"),
            ));
        }
        let request = Self {
            subject_token,
            given: fields.all("let").into_iter().map(Cow::into_owned).collect(),
            extends: fields.optional("grant")?.map(Secret::new),
            rules: rules(&mut fields)?,
            label: fields.label()?,
            life: (fields.optional("expires_in")?.as_deref().map(life)).transpose()?,
        };
        let known = "grant_type, subject_token, subject_token_type, allow, deny, limit, \
                     let, remember, procedure, label, expires_in and grant";
        if request.given.len() > MAX_GIVEN {
            return Err(too_many_rules());
        } else if request.is_for_child() && request.extends.is_some() {
            return Err(refused(
                "The `subject_token` is a handle, and only a JWT can extend a grant",
                "Send the user's JWT there, or leave `grant` out to get a sub-agent's handle",
            ));
        }
        fields.refuse_others(&ignored, known).and(Ok(request))
    }

    pub fn is_for_child(&self) -> bool {
        self.subject_token.expose().starts_with(HANDLE_PREFIX)
    }

    fn names(&self) -> Result<Names, Problem> {
        let mut names = Names::default();
        for text in &self.given {
            let form = || "is not NAME=VALUE. Write it like `ticket=T-1`".to_owned();
            let defined = text.split_once('=').ok_or_else(form);
            // The value is a user's text, and so is not repeated.
            let name = text.split('=').next().unwrap_or_default();
            (defined.and_then(|(name, value)| names.define(name, Some(value))))
                .map_err(|why| wrong("let", name, &why))?;
        }
        for (field, _, text) in self.rules.iter().filter(|(field, ..)| *field == "remember") {
            let name = text.split_whitespace().next().unwrap_or_default();
            (names.define(name, None)).map_err(|why| wrong(field, text, &why))?;
        }
        Ok(names)
    }

    pub fn has_allow(&self) -> bool {
        (self.rules.iter()).any(|(_, list, _)| *list == Some(List::Allow))
    }

    /// After each rule it tells `pause` the bytes that it holds, and awaits that.
    pub async fn scope<P: Future>(
        &self,
        mut pause: impl FnMut(usize) -> Result<P, Problem>,
    ) -> Result<Scope, Problem> {
        let (mut rules, mut known) = (Vec::new(), Procedures::default());
        let names = self.names()?;
        let mut bytes = names.bytes();
        for (name, list, text) in &self.rules {
            let wrong = |why: String| wrong(name, text, &why);
            if secret::looks_like_credential(text) {
                let why = "holds what looks like a credential. Leave that out";
                return Err(wrong(why.into()));
            } else if let Some(list) = list {
                let rule = check_in_grant(text, *list, &known, Some(&names));
                rules.push(rule.map_err(|bad| wrong(bad.why))?);
            } else {
                known.declare(text).map_err(wrong)?;
            }
            bytes += rules.last().map_or(text.len(), Rule::bytes);
            pause(bytes)?.await;
        }
        let too_large = |why| refused(format!("The grant is too large: {why}"), "Use fewer");
        let mut rules = Rules::new(rules, known).map_err(too_large)?;
        rules.names = names;
        let label = self.label.clone();
        Ok(Scope { rules, label })
    }
}

impl Revocation {
    pub fn parse(form: &[u8], query: &str) -> Result<Self, Problem> {
        let mut fields = Fields::read(form, query, &["label"], &["label"])?;
        let (token, label) = (fields.required("token")?, fields.label()?);
        fields.refuse_others(&["token_type_hint", "client_id"], "token and label")?;
        let token = Secret::new(unquote(strip_bearer(token.trim()).unwrap_or(&token)));
        match token.expose() {
            handle if handle.starts_with(HANDLE_PREFIX) => Ok(Self::OfHandle(token)),
            jwt if jwt.contains('.') => Ok(Self::OfUser { jwt: token, label }),
            // A 200 would tell a host that sent a `grant_id` that the grant had ended.
            _ => Err(refused(
                "The `token` is neither a handle nor a JWT, so nothing was revoked",
                "Send the grant's `access_token`, or its user's JWT",
            )
            .with_oauth_error("unsupported_token_type")),
        }
    }
}

fn rules(fields: &mut Fields<'_>) -> Result<Vec<Written>, Problem> {
    let mut rules = Vec::new();
    for (name, list) in [
        ("procedure", None),
        ("allow", Some(List::Allow)),
        ("deny", Some(List::Deny)),
        ("limit", Some(List::Limits)),
        ("remember", Some(List::Remember)),
    ] {
        for text in fields.all(name) {
            if rules.len() == MAX_RULES {
                return Err(too_many_rules());
            } else if text.trim().is_empty() {
                let cause = format!("The field `{name}` is empty");
                return Err(refused(cause, "Give it one rule, or leave it out"));
            }
            rules.push((name, list, text.trim().to_owned()));
        }
    }
    Ok(rules)
}

fn too_many_rules() -> Problem {
    refused(
        format!("The request has more than the limit of {MAX_RULES} rules or {MAX_GIVEN} values"),
        "Join values with `|`, or procedures with `*`",
    )
}

fn life(seconds: &str) -> Result<Duration, Problem> {
    let seconds = seconds.trim();
    let is_digits = seconds.bytes().all(|byte| byte.is_ascii_digit());
    match seconds.parse::<NonZeroU64>() {
        Ok(seconds) => Ok(Duration::from_secs(seconds.get())),
        Err(error) if is_digits && *error.kind() == IntErrorKind::PosOverflow => Ok(Duration::MAX),
        Err(_) => Err(refused(
            "`expires_in` is not a whole number of seconds above 0",
            "Write it like 600",
        )),
    }
}
