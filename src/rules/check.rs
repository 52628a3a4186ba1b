//! The one check of rules, for settings, files and grants alike. It refuses a rule that would let
//! through more than its writer meant. One that can only let through less gets a warning.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::condition::{Condition, SUBJECT, is_invisible, top_key};
use super::mcp;
use super::names::Names;
use super::path::{Path, RPC_PREFIX};
use super::procedures::{Procedure, Procedures};
use super::rule::{List, Malformed, Rule};
use super::target::without_names;
use crate::base::text::quote;

/// Namespaces of procedures that are also routes of their own.
const ROUTES: &[&str] = &["forms", "webhooks"];
const AS_IT_STANDS: &str = "or percent-encode what is meant as it stands, as `%3A` for `:`";
const DECLARE: &str = "If Swirls has added it, declare it in the layer's `procedures`, or a \
                       grant's `procedure`, as in";

/// Of a name for which the nearest is sought, which takes its length times that of all others.
const MAX_NAME_CHARS: usize = 100;

/// The SDK's procedures, and their namespaces as in `secrets.*`.
static NAMES: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
    let mut names = BTreeSet::new();
    for Procedure { name, .. } in Procedures::default().all() {
        names.extend((name.match_indices('.')).map(|(dot, _)| format!("{}.*", &name[..dot])));
        names.insert(name.clone());
    }
    names
});

pub fn check(text: &str, list: List, known: &Procedures) -> Result<Rule, Malformed> {
    check_in_grant(text, list, known, None)
}

pub fn check_in_grant(
    text: &str,
    list: List,
    known: &Procedures,
    names: Option<&Names>,
) -> Result<Rule, Malformed> {
    let rule = Rule::parse(text, list)?;
    let checked = Checked::new(&rule, known);
    let why = (checked.unusable_name(names))
        .or_else(|| checked.foreign_syntax())
        .or_else(|| checked.misplaced_mcp())
        .or_else(|| checked.unknown_field())
        .or_else(|| checked.unknown_mcp_field())
        .or_else(|| list.restricts().then(|| checked.does_nothing())?);
    match why {
        Some(why) => Err(Malformed { at: 0, why }),
        None => Ok(rule),
    }
}

/// The end of "the rule …", for one that has passed [`check`]. It may take a millisecond.
pub fn warning(rule: &Rule, known: &Procedures) -> Option<String> {
    let checked = Checked::new(rule, known);
    match rule.list {
        List::Allow | List::Remember => checked.does_nothing(),
        List::Deny | List::Limits => checked.misses_rpcs(),
    }
}

/// Each of its methods gives the end of "the rule …", with what to write instead.
struct Checked<'a> {
    rule: &'a Rule,
    covered: Vec<&'a Procedure>,
}

impl<'a> Checked<'a> {
    fn new(rule: &'a Rule, known: &'a Procedures) -> Self {
        let covered = known.all().filter(|one| rule.covers(&one.path)).collect();
        Self { rule, covered }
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

    fn is_taken(&self, key: &str) -> bool {
        self.covered.iter().any(|one| one.takes(key))
    }

    fn unusable_name(&self, names: Option<&Names>) -> Option<String> {
        self.rule.names().find_map(|name| match names {
            Some(names) => names.check(name, self.rule.list.restricts()).err(),
            None => Some(format!(
                "uses {}, but outside a grant {SUBJECT} is the only variable. {}",
                quote(&format!("${name}")),
                match self.rule.target.names().next() {
                    Some(_) => format!("Write {}", self.at(&without_names(self.rule.target()))),
                    None => "Put other text in double quotes".to_owned(),
                }
            )),
        })
    }

    fn foreign_syntax(&self) -> Option<String> {
        let path = without_names(self.rule.target());
        let plain = without_foreign_syntax(&path, self.has_only_rpcs());
        (plain != path).then(|| {
            format!(
                "reads like a regular expression or a route, but `*` is the only wildcard. Write \
                 {}, with a rule for each choice, {AS_IT_STANDS}",
                self.at(&plain)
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
            "MCP" if without_names(path).contains('*') || !is_apart => Some(format!(
                "needs one path, with no `*` and outside /api/ and /chat/. Write {}",
                self.at("/mcp")
            )),
            _ => None,
        }
    }

    /// A server ignores a field that the procedure does not take, so it says nothing of the call.
    fn unknown_field(&self) -> Option<String> {
        let Procedure { name, fields, .. } = self.covered.first()?;
        self.rule.fields().find_map(|field| {
            let key = top_key(field).filter(|key| !self.is_taken(key))?;
            let rest = &field[key.len()..];
            let mut taken = self.covered.iter().flat_map(|one| &one.fields);
            let letters = key.replace(['_', '-'], "");
            let meant = match taken.find(|own| own.eq_ignore_ascii_case(&letters)) {
                _ if matches!(&*key.to_lowercase(), "sub" | "subject") => {
                    format!("For the caller, write `{SUBJECT}`")
                }
                Some(own) if self.has_only_rpcs() || own.eq_ignore_ascii_case(key) => {
                    format!("Write {}", quote(&format!("{own}{rest}")))
                }
                // Another path may take it.
                _ if !self.has_only_rpcs() => return None,
                _ => {
                    let (fields, line) = (quote(&fields.join(" ")), format!("{name} {key}"));
                    let own = match self.is_taken("input") {
                        true => format!(", as in {}", quote(&format!("input.{field}"))),
                        false => String::new(),
                    };
                    format!("{name} takes {fields}{own}. {DECLARE} {}", quote(&line))
                }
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
        let mut fields = (self.rule.fields()).filter(|field| is_mcp && *field != SUBJECT);
        let (field, meant) = fields.find_map(|field| Some((field, mcp::misplaced(field)?)))?;
        let (field, meant) = (quote(field), quote(&meant));
        Some(format!(
            "reads {field}, which an MCP server ignores. Write {meant}"
        ))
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
        let target = String::from_iter(rule.target().chars().take(MAX_NAME_CHARS)).to_lowercase();
        if let Some(path) = target.strip_prefix("/swirls.ai/") {
            let meant = self.at(&format!("/{path}"));
            return Some(format!("has a host in its path. Write {meant}"));
        }
        let is_prefix = |part: &&str| matches!(*part, "" | "api" | "rpc" | "rcp" | "client");
        let name = Vec::from_iter(target.split(['/', '.']).skip_while(is_prefix)).join(".");
        let name = name.trim_end_matches('.');
        let meant = |name: &str| match rule.is_procedure() {
            true => quote(&rule.retargeted(name)),
            false => self.at(&format!("{RPC_PREFIX}{}", name.replace('.', "/"))),
        };
        if self.has_only_rpcs() {
            let name = name.trim_end_matches(".*");
            let distance = |own: &&String| {
                strsim::osa_distance(own.to_lowercase().trim_end_matches(".*"), name)
            };
            let meant = meant(NAMES.iter().min_by_key(distance)?);
            return Some(format!(
                "matches no known procedure. Write {meant}, if that was meant. {DECLARE} \
                 `robots.start robotId`"
            ));
        }
        // Any other path is taken as it stands, unless only its start keeps it from being an RPC.
        let is_route = !target.contains("rpc") && ROUTES.iter().any(|own| name.starts_with(own));
        let mut names = NAMES.iter().filter(|_| !is_route);
        let meant = meant(names.find(|own| own.eq_ignore_ascii_case(name))?);
        Some(format!(
            "matches no procedure, since those are under {RPC_PREFIX}. Write {meant}, {AS_IT_STANDS}"
        ))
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
        let keys = || self.rule.fields().filter_map(top_key);
        let takes_all = |one: &&Procedure| keys().all(|key| one.takes(key));
        (self.has_only_rpcs() && !self.covered.is_empty() && !self.covered.iter().any(takes_all))
            .then(|| {
                "reads fields that no one procedure takes together. Write a rule for each".into()
            })
    }

    /// The SDK sends every procedure as a POST, even one that reads or deletes.
    fn misses_rpcs(&self) -> Option<String> {
        let (rule, method) = (self.rule, self.rule.method());
        let misses = rule.list.restricts() && !matches!(method, "*" | "POST" | "WS");
        (misses && !self.covered.is_empty()).then(|| {
            format!(
                "stops no procedure, since a POST runs each as well as a {method} does. Write {}, \
                 or name procedures, as in `*.delete*`",
                quote(&rule.retargeted(&format!("* {}", rule.target())))
            )
        })
    }
}

/// What `path` would stand for in another tool's syntax. Of several choices it takes the first.
fn without_foreign_syntax(path: &str, is_rpc: bool) -> String {
    let groups = path.split(')');
    let path = String::from_iter(groups.flat_map(|group| group.split(['|', ',']).next()));
    let segments = path.split('/').map(|segment| match segment {
        "*path" | "*rest" | "*splat" | "+" | "*+" | "..." => "*",
        _ if segment.starts_with([':', '<', '$']) && segment.len() > 1 => "*",
        _ => segment,
    });
    let path = Vec::from_iter(segments).join("/");
    let path = path.replace(".+", "*").replace('…', "*");
    // Under /api/rpc/ a dot is a slash, so `secrets.*` is right as it is.
    let path = path.replace(".*", if is_rpc { ".*" } else { "*" });
    path.replace(|c| "^$(\"'`".contains(c) || is_invisible(c), "")
}
