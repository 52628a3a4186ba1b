//! A layer's rules.

use std::collections::BTreeSet;

use super::condition::Condition;
use super::names::Names;
use super::procedures::{Procedure, Procedures};
use super::rule::{List, Rule};

const MAX_FIELDS: usize = 64;

#[derive(Debug, Default, PartialEq)]
pub struct Rules {
    /// List by list.
    rules: Box<[Rule]>,
    pub procedures: Procedures,
    pub names: Names,
    reads_subject: bool,
}

impl Rules {
    /// An error is a whole sentence, without its full stop.
    pub fn new(mut rules: Vec<Rule>, procedures: Procedures) -> Result<Self, String> {
        rules.sort_by_key(|rule| rule.list);
        let conditions = || rules.iter().flat_map(|rule| &rule.conditions);
        let fields = (rules.iter()).flat_map(|rule| rule.fields().chain(rule.picked()));
        if BTreeSet::from_iter(fields).len() > MAX_FIELDS {
            let limit = format!("the limit of {MAX_FIELDS} different fields");
            return Err(format!("its conditions read more than {limit}"));
        }
        Ok(Self {
            reads_subject: conditions().any(Condition::reads_subject),
            rules: rules.into(),
            procedures,
            names: Names::default(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn reads_subject(&self) -> bool {
        self.reads_subject
    }

    pub fn all(&self) -> &[Rule] {
        &self.rules
    }

    pub fn of(&self, list: List) -> impl Iterator<Item = &Rule> {
        let start = self.rules.partition_point(|rule| rule.list < list);
        self.rules[start..]
            .iter()
            .take_while(move |rule| rule.list == list)
    }

    pub fn has_allow_list(&self) -> bool {
        self.of(List::Allow).next().is_some()
    }

    /// What it holds beyond its own size.
    pub fn bytes(&self) -> usize {
        let declared = self.procedures.declared.iter().map(Procedure::bytes);
        let rules: usize = self.rules.iter().map(Rule::bytes).chain(declared).sum();
        rules + self.names.bytes()
    }
}
