//! A layer: one source of rules, which a call must pass whatever the others say.

use super::names::Memory;
use super::rule::Rule;
use super::rule_set::Rules;
use crate::base::key::Key;
use crate::base::text::quote;

#[derive(Clone, Copy)]
pub struct Layer<'a> {
    /// `policy`, `policy.narrow`, a file's path, `grant`, or `ancestor`.
    pub name: &'a str,
    pub role: Role<'a>,
}

#[derive(Clone, Copy)]
pub enum Role<'a> {
    Enforces(&'a Rules),
    /// It refuses nothing, and what it would refuse is recorded.
    Observes(&'a Rules),
    /// Its limits count for the grant with this key, and not for the subject.
    Grants(&'a Rules, Key, &'a dyn Memory),
    /// A file that has never been good.
    IsBroken,
    /// With the reason.
    Stops(&'a str),
}

impl<'a> Layer<'a> {
    pub fn rules(self) -> Option<&'a Rules> {
        match self.role {
            Role::Enforces(rules) | Role::Observes(rules) | Role::Grants(rules, ..) => Some(rules),
            Role::IsBroken | Role::Stops(_) => None,
        }
    }

    pub fn is_enforced(self) -> bool {
        !matches!(self.role, Role::Observes(_))
    }

    pub fn grant(self) -> Option<Key> {
        match self.role {
            Role::Grants(_, key, _) => Some(key),
            _ => None,
        }
    }

    /// As in `policy.allow`, or `/etc/policy/team.toml#allow`.
    pub(super) fn list_name(self, list: &str) -> String {
        let separator = if self.name.contains('/') { '#' } else { '.' };
        format!("{}{separator}{list}", self.name)
    }

    /// A caller may know its grant's rules, but no value of a policy's or an ancestor's.
    pub(super) fn show(self, rule: &Rule) -> String {
        match self.grant().filter(|_| self.name == "grant") {
            Some(_) => quote(rule.text()),
            None => quote(&rule.outline()),
        }
    }
}
