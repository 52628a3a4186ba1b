//! A grant's rules as text, for a ledger to store.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::names::Names;
use super::procedures::{Procedure, Procedures};
use super::rule::{List, Rule};
use super::rule_set::Rules;

#[derive(Serialize, Deserialize)]
pub struct Written {
    rules: Vec<(List, String)>,
    procedures: Vec<String>,
    /// The values that the host gave each name.
    given: BTreeMap<String, Vec<String>>,
}

impl Written {
    pub fn of(rules: &Rules) -> Self {
        let line = |one: &Procedure| format!("{} {}", one.name, one.fields.join(" "));
        let given = rules.names.all().filter(|(_, given)| !given.is_empty());
        let owned = |texts: Vec<&str>| texts.into_iter().map(Into::into).collect();
        Self {
            rules: Vec::from_iter(rules.all().iter().map(|one| (one.list, one.text().into()))),
            procedures: rules.procedures.declared.iter().map(line).collect(),
            given: given
                .map(|(name, given)| (name.into(), owned(given)))
                .collect(),
        }
    }

    /// They were checked when they were granted, and a later version's check must not end a task.
    pub fn compile(self) -> Option<Rules> {
        let rules = (self.rules.iter()).map(|(list, text)| Rule::parse(text, *list).ok());
        let declared = (self.procedures.iter()).map(|line| Procedure::parse(line).ok());
        let declared = declared.collect::<Option<_>>()?;
        let mut rules = Rules::new(rules.collect::<Option<_>>()?, Procedures { declared }).ok()?;
        let mut names = Names::default();
        for (name, values) in &self.given {
            for value in values {
                names.define(name, Some(value)).ok()?;
            }
        }
        for rule in rules.of(List::Remember) {
            names.define(rule.name(), None).ok()?;
        }
        rules.names = names;
        Some(rules)
    }
}
