//! The one check of rules, for settings, files and grants alike. It refuses a rule that would let
//! through more than its writer meant. One that can only let through less gets a warning.

use std::collections::BTreeSet;

use super::condition::{Condition, SUBJECT};
use super::foreign::as_globs;
use super::mcp;
use super::path::{Path, RPC_PREFIX};
use super::procedures::{Procedure, Procedures};
use super::rule::{List, Malformed, Rule};
use crate::base::text::quote;

/// Namespaces of procedures that are also routes of their own.
const ROUTES: &[&str] = &["forms", "webhooks"];
const AS_IT_STANDS: &str = "or percent-encode what is meant as it stands, as `%3A` for `:`";
const DECLARE: &str = "If Swirls has added it, declare it in the layer's `procedures`, or a \
                       grant's `procedure`, as in";

pub fn check(text: &str, list: List, known: &Procedures) -> Result<Rule, Malformed> {
    let rule = Rule::parse(text, list)?;
    let checked = Checked::new(&rule, known);
    let why = (checked.foreign_syntax())
        .or_else(|| checked.misplaced_mcp())
        .or_else(|| checked.caller_in_the_body())
        .or_else(|| checked.unknown_field())
        .or_else(|| checked.unknown_mcp_field())
        .or_else(|| (list != List::Allow).then(|| checked.does_nothing())?);
    match why {
        Some(why) => Err(Malformed { at: 0, why }),
        None => Ok(rule),
    }
}

/// The end of "the rule …", for one that has passed [`check`]. It may take a millisecond.
pub fn warning(rule: &Rule, known: &Procedures) -> Option<String> {
    let checked = Checked::new(rule, known);
    match rule.list {
        List::Allow => checked.does_nothing(),
        List::Deny | List::Limits => checked.misses_rpcs(),
    }
}

/// Each of its methods gives the end of "the rule …", with what to write instead.
struct Checked<'a> {
    rule: &'a Rule,
    known: &'a Procedures,
    covered: Vec<&'a Procedure>,
}

impl<'a> Checked<'a> {
    fn new(rule: &'a Rule, known: &'a Procedures) -> Self {
        let covered = known.all().filter(|one| rule.covers(&one.path)).collect();
        Self {
            rule,
            known,
            covered,
        }
    }

    fn does_nothing(&self) -> Option<String> {
        (self.only_a_folder())
            .or_else(|| self.unknown_procedure())
            .or_else(|| self.never_holds())
            .or_else(|| self.misses_rpcs().filter(|_| self.has_only_rpcs()))
    }

    fn has_only_rpcs(&self) -> bool {
        self.rule.target.has_only_rpcs()
    }

    /// The rule, with another path.
    fn at(&self, path: &str) -> String {
        let method = self.rule.method();
        quote(&self.rule.retargeted(&format!("{method} {path}")))
    }

    /// The first keys of the fields that it reads from a body.
    fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.rule.conditions.iter().filter_map(Condition::top_key)
    }

    fn is_taken(&self, key: &str) -> bool {
        self.covered.iter().any(|one| one.takes(key))
    }

    fn foreign_syntax(&self) -> Option<String> {
        let path = self.rule.target();
        let plain = as_globs(path, self.has_only_rpcs());
        (plain != [path]).then(|| {
            let meant = Vec::from_iter(plain.iter().map(|path| self.at(path))).join(" and ");
            let is_cut = path.matches(['|', ',']).count() >= plain.len();
            let meant = meant
                + if is_cut {
                    " and so on, a rule for each choice"
                } else {
                    ""
                };
            format!(
                "reads like a regular expression or a route, but `*` is the only wildcard. Write \
                 {meant}, {AS_IT_STANDS}"
            )
        })
    }

    fn misplaced_mcp(&self) -> Option<String> {
        let path = self.rule.target();
        let is_apart = Path::parse(path).is_ok_and(|path| {
            !path.as_bytes().starts_with(b"/api/") && !path.as_bytes().starts_with(b"/chat/")
        });
        match self.rule.method() {
            "MCP" if self.rule.list != List::Allow => Some(format!(
                "covers only the protocol's own traffic, and so no tool. Write {}",
                quote(&self.rule.retargeted(&format!("* {path}")))
            )),
            "MCP" if path.contains('*') || !is_apart => Some(format!(
                "needs one path, with no `*` and outside /api/ and /chat/. Write {}",
                self.at("/mcp")
            )),
            _ => None,
        }
    }

    fn caller_in_the_body(&self) -> Option<String> {
        let is_caller = |key: &&str| matches!(&*key.to_lowercase(), "sub" | "subject");
        let key = self.keys().find(is_caller)?;
        (!self.covered.is_empty() && !self.is_taken(key)).then(|| {
            let key = quote(key);
            format!("reads {key} from the body. For the caller, write `{SUBJECT}`")
        })
    }

    /// A server ignores a field that the procedure does not take, so it says nothing of the call.
    fn unknown_field(&self) -> Option<String> {
        let Procedure { name, fields, .. } = self.covered.first()?;
        self.rule.conditions.iter().find_map(|condition| {
            let key = condition.top_key().filter(|key| !self.is_taken(key))?;
            let (field, rest) = (&condition.field, &condition.field[key.len()..]);
            let mut taken = self.covered.iter().flat_map(|one| &one.fields);
            let meant = match self.has_only_rpcs() {
                false => Some(taken.find(|own| own.eq_ignore_ascii_case(key))?),
                true => taken.find(|own| is_near(own, key)),
            };
            let meant = match meant {
                Some(meant) => format!("Write {}", quote(&format!("{meant}{rest}"))),
                None if key == "json" && !rest.is_empty() => format!("Write {}", quote(&rest[1..])),
                None if self.is_taken("input") => format!(
                    "For a field of the workflow's own, write {}",
                    quote(&format!("input.{field}"))
                ),
                None => format!(
                    "{name} takes {}. {DECLARE} {}",
                    quote(&fields.join(" ")),
                    quote(&format!("{name} {key}"))
                ),
            };
            let field = quote(field);
            Some(format!(
                "reads {field}, which none of its procedures takes. {meant}"
            ))
        })
    }

    fn unknown_mcp_field(&self) -> Option<String> {
        let path = self.rule.target().trim_end_matches(['/', '*']);
        let is_mcp = self.rule.method() == "MCP" || path.eq_ignore_ascii_case("/mcp");
        let mut fields = self
            .rule
            .fields()
            .filter(|field| is_mcp && *field != SUBJECT);
        fields.find_map(|field| {
            let (field, meant) = (quote(field), quote(&mcp::misplaced(field)?));
            Some(format!(
                "reads {field}, which an MCP server ignores. Write {meant}"
            ))
        })
    }

    fn only_a_folder(&self) -> Option<String> {
        let bare = self.rule.target().trim_end_matches('/');
        let lower = bare.to_lowercase();
        let is_folder = match Vec::from_iter(lower.split('/').skip(1))[..] {
            _ if bare.contains('*') => false,
            ["api" | "chat" | "triggers"] | ["api", "rpc" | "forms"] | ["triggers", "forms"] => {
                true
            }
            ["chat", "web" | "agent"] | ["chat", "web" | "agent", _] => true,
            _ => false,
        };
        (is_folder && self.rule.method() != "WS").then(|| {
            let meant = self.at(&format!("{bare}/*"));
            format!("matches that one path, and none below it. Write {meant}, {AS_IT_STANDS}")
        })
    }

    fn unknown_procedure(&self) -> Option<String> {
        let rule = self.rule;
        if matches!(rule.method(), "WS" | "MCP") || !self.covered.is_empty() {
            return None;
        }
        let target: String = rule.target().chars().take(200).collect();
        let dotted = target.replace('/', ".");
        let prefixes = ["swirls", "ai", "api", "rpc", "rcp", "client"];
        let is_prefix = |part: &&str| prefixes.iter().any(|own| own.eq_ignore_ascii_case(part));
        let parts = dotted.trim_matches('.').split('.').skip_while(is_prefix);
        let name = Vec::from_iter(parts).join(".");
        let (distance, nearest) = self.nearest(&name.to_lowercase())?;
        let meant = match rule.is_procedure() {
            true => quote(&rule.retargeted(&nearest)),
            false => self.at(&format!("{RPC_PREFIX}{}", nearest.replace('.', "/"))),
        };
        if self.has_only_rpcs() {
            let declared = match name.contains('.') {
                true => quote(&name.replace('*', "name")),
                false => quote(&format!("{name}.name")),
            };
            return Some(format!(
                "matches no known procedure. Write {meant}, if that was meant. {DECLARE} {declared}"
            ));
        }
        // Any other path is taken as it stands, unless only its start keeps it from being an RPC.
        let lower = target.to_lowercase();
        let is_route = !lower.contains("rpc") && ROUTES.iter().any(|own| nearest.starts_with(own));
        if let Some(path) = lower.strip_prefix("/swirls.ai/") {
            let meant = self.at(&format!("/{path}"));
            Some(format!("has a host in its path. Write {meant}"))
        } else {
            (distance == 0 && name.contains('.') && !is_route).then(|| {
                format!(
                    "matches no procedure, since those are under {RPC_PREFIX}. Write {meant}, \
                     {AS_IT_STANDS}"
                )
            })
        }
    }

    /// A procedure, or a namespace as in `secrets.*`, and how far it is from `name`.
    fn nearest(&self, name: &str) -> Option<(usize, String)> {
        let mut names = BTreeSet::new();
        for one in self.known.all() {
            names.insert((&*one.name, ""));
            names.extend((one.name.match_indices('.')).map(|(dot, _)| (&one.name[..dot], ".*")));
        }
        let name = name.strip_suffix(".*").unwrap_or(name);
        let distance = |own: &str| match self.has_only_rpcs() {
            true => strsim::osa_distance(&own.to_lowercase(), name),
            false => usize::from(!own.eq_ignore_ascii_case(name)),
        };
        let (distance, own, star) = (names.iter())
            .map(|(own, star)| (distance(own), own, star))
            .min()?;
        Some((distance, format!("{own}{star}")))
    }

    fn never_holds(&self) -> Option<String> {
        let conditions = &self.rule.conditions;
        let is_excluded = |one: &&Condition| conditions.iter().any(|other| one.excludes(other));
        if let Some(Condition { field, .. }) = conditions.iter().find(is_excluded) {
            return Some(format!(
                "names {} twice, and both must hold. For either of two values, write {}; for \
                 either of two ranges, write two rules",
                quote(field),
                quote(&format!("{field}=a|b"))
            ));
        }
        let takes_all = |one: &&Procedure| self.keys().all(|key| one.takes(key));
        (self.has_only_rpcs() && !self.covered.is_empty() && !self.covered.iter().any(takes_all))
            .then(|| {
                "reads fields that no one procedure takes together. Write a rule for each".into()
            })
    }

    /// The SDK sends every procedure as a POST, even one that reads or deletes.
    fn misses_rpcs(&self) -> Option<String> {
        let (rule, method) = (self.rule, self.rule.method());
        let misses = rule.list != List::Allow && !matches!(method, "*" | "POST" | "WS");
        (misses && !self.covered.is_empty()).then(|| {
            format!(
                "stops no procedure, since a POST runs each as well as a {method} does. Write {}, \
                 or name procedures, as in `*.delete*`",
                quote(&rule.retargeted(&format!("* {}", rule.target())))
            )
        })
    }
}

/// Whether `key` is a way to misspell the field `own`.
fn is_near(own: &str, key: &str) -> bool {
    let (own, key) = (
        own.to_lowercase(),
        key.to_lowercase().replace(['_', '-'], ""),
    );
    own.strip_suffix("id") == Some(&key)
        || own.len().abs_diff(key.len()) <= 1
            && strsim::osa_distance(&own, &key) <= usize::from(own.len() > 4)
}
