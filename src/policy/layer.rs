//! Turns a layer's settings into rules, with what there is to warn of.

use std::fmt::Write;

use aws_lc_rs::digest::{Context, SHA256};

use crate::base::text::quote;
use crate::config::{ConfigError, LayerSettings, PolicyMode, RuleList};
use crate::rules::{Layer, List, Procedures, Role, Rule, Rules, check, warning};

/// For one layer, since each takes a search.
const MAX_WARNINGS: usize = 20;

pub struct Loaded {
    /// `policy`, `policy.narrow`, or a file's path.
    pub name: String,
    pub rules: Rules,
    pub is_enforced: bool,
    /// For a file that has never been good. It denies everything.
    is_broken: bool,
    /// Differs when the rules or the mode do, however they were saved.
    pub digest: String,
    pub warnings: Vec<String>,
}

impl Loaded {
    pub fn load(name: &str, settings: &LayerSettings) -> Result<Self, ConfigError> {
        let (mut rules, mut warnings) = (Vec::new(), Vec::new());
        let mut known = Procedures::default();
        for given in &settings.procedures {
            for line in given.iter() {
                let invalid = |why| format!("the procedure {} {why}", quote(line));
                (known.declare(line))
                    .map_err(|why| given.place.within(line, 0).invalid(invalid(why)))?;
            }
        }
        for (list, given) in [
            (List::Allow, settings.allow.as_slice()),
            (List::Deny, &settings.deny),
            (List::Limits, &settings.limits),
        ] {
            for given in given {
                parse_list(given, list, &known, &mut rules, &mut warnings)?;
            }
        }
        let rules = Rules::new(rules, known)
            .map_err(|why| ConfigError(format!("{name}: {why}. Use fewer.")))?;
        let is_enforced = settings.mode == PolicyMode::Enforce;
        Ok(Self {
            name: name.to_owned(),
            digest: digest(&rules, is_enforced),
            rules,
            is_enforced,
            is_broken: false,
            warnings,
        })
    }

    pub(super) fn broken(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            rules: Rules::default(),
            is_enforced: true,
            is_broken: true,
            digest: "broken".to_owned(),
            warnings: Vec::new(),
        }
    }

    pub fn layer(&self) -> Layer<'_> {
        let role = match (self.is_broken, self.is_enforced) {
            (true, _) => Role::IsBroken,
            (false, true) => Role::Enforces(&self.rules),
            (false, false) => Role::Observes(&self.rules),
        };
        let name = &self.name;
        Layer { name, role }
    }
}

fn parse_list(
    given: &RuleList,
    list: List,
    known: &Procedures,
    rules: &mut Vec<Rule>,
    warnings: &mut Vec<String>,
) -> Result<(), ConfigError> {
    for text in given.iter() {
        let invalid = |at, why: &str| given.place.within(text, at).invalid(why);
        let rule =
            check(text, list, known).map_err(|error| invalid(error.at, &error.describe(text)))?;
        if list == List::Limits && rule.rate.period.is_none() {
            let why =
                "has no period, which only a grant's limit may leave out. Write it like `20/1h`";
            return Err(invalid(0, &format!("the rule {} {why}", quote(text))));
        }
        if warnings.len() < MAX_WARNINGS
            && let Some(why) = warning(&rule, known)
        {
            let place = given.place.within(text, 0);
            warnings.push(format!("{place}: the rule {} {why}.", quote(text)));
        }
        rules.push(rule);
    }
    Ok(())
}

fn digest(rules: &Rules, is_enforced: bool) -> String {
    let mut hash = Context::new(&SHA256);
    hash.update(&[is_enforced.into()]);
    for rule in rules.all() {
        hash.update(&[0xff, rule.list as u8]);
        hash.update(rule.text().as_bytes());
    }
    for procedure in &rules.procedures.declared {
        hash.update(format!("\n{} {}", procedure.name, procedure.fields.join(" ")).as_bytes());
    }
    let hash = hash.finish();
    hash.as_ref()[..6]
        .iter()
        .fold(String::new(), |mut hex, byte| {
            _ = write!(hex, "{byte:02x}");
            hex
        })
}
