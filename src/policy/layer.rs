//! Turns a layer's settings into rules, with what there is to warn of.

use aws_lc_rs::digest::{Context, SHA256};

use crate::base::text::quote;
use crate::config::{ConfigError, LayerSettings, Place, PolicyMode, RuleList};
use crate::rules::{Layer, List, Procedures, Role, Rules, check, warning};

/// The memory that the rules of all layers may take together.
pub const MAX_RULE_BYTES: usize = 14 * 1024 * 1024;
/// For one layer, since each takes a search.
const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub struct Loaded {
    /// `policy`, `policy.narrow`, or a file's path.
    pub name: String,
    pub rules: Rules,
    /// `None` for a file that has never been good, which denies everything.
    pub mode: Option<PolicyMode>,
    /// Differs when the rules or the mode do, however they were saved.
    pub digest: String,
    pub warnings: Vec<String>,
    pub(super) bytes: usize,
}

impl Loaded {
    /// Its rules may take `room` bytes of memory.
    pub fn load(name: &str, settings: &LayerSettings, room: usize) -> Result<Self, ConfigError> {
        let mut known = Procedures::default();
        for (place, index, line) in items(&settings.procedures) {
            known.declare(line).map_err(|why| {
                let why = format!("the procedure {} {why}", quote(line));
                place.within(index, 0).invalid(why)
            })?;
        }
        let too_large = || {
            ConfigError(format!(
                "With {}, the rules of all layers take more than their limit of 14 MiB of memory. \
                 Use fewer rules, or fewer values in them.",
                quote(name)
            ))
        };
        let declared = known.declared.iter().map(|procedure| procedure.bytes());
        let mut left = room.checked_sub(declared.sum()).ok_or_else(too_large)?;
        let (mut rules, mut warnings) = (Vec::new(), Vec::new());
        for (list, given) in [
            (List::Allow, settings.allow.as_slice()),
            (List::Deny, &settings.deny),
            (List::Limits, &settings.limits),
        ] {
            for (place, index, text) in items(given) {
                let rule = check(text, list, &known)
                    .map_err(|error| place.within(index, error.at).invalid(error.describe(text)))?;
                let remark = |why: &str| {
                    (place.within(index, 0)).invalid(format!("the rule {} {why}", quote(text)))
                };
                if list == List::Limits && rule.rate.period.is_none() {
                    return Err(remark(
                        "has no period, which only a grant's limit may leave out. Write it like `20/1h`",
                    ));
                }
                if warnings.len() < MAX_WARNINGS {
                    warnings.extend(warning(&rule, &known).map(|why| remark(&why).0));
                }
                left = left.checked_sub(rule.bytes()).ok_or_else(too_large)?;
                rules.push(rule);
            }
        }
        let rules = Rules::new(rules, known)
            .map_err(|why| ConfigError(format!("{name}: {why}. Use fewer.")))?;
        Ok(Self {
            name: name.to_owned(),
            digest: digest(&rules, settings.mode),
            rules,
            mode: Some(settings.mode),
            warnings,
            bytes: room - left,
        })
    }

    pub(super) fn broken(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            digest: "broken".to_owned(),
            ..Self::default()
        }
    }

    pub fn layer(&self) -> Layer<'_> {
        let role = match self.mode {
            None => Role::IsBroken,
            Some(PolicyMode::Enforce) => Role::Enforces(&self.rules),
            Some(PolicyMode::Observe) => Role::Observes(&self.rules),
        };
        let name = &self.name;
        Layer { name, role }
    }
}

/// Each item, with its list's place and its index there.
fn items(lists: &[RuleList]) -> impl Iterator<Item = (&Place, usize, &String)> {
    lists.iter().flat_map(|list| {
        let items = list.iter().enumerate();
        items.map(move |(index, item)| (&list.place, index, item))
    })
}

fn digest(rules: &Rules, mode: PolicyMode) -> String {
    let mut hash = Context::new(&SHA256);
    hash.update(&[(mode == PolicyMode::Enforce).into()]);
    for rule in rules.all() {
        hash.update(&[0xff, rule.list as u8]);
        hash.update(rule.text().as_bytes());
    }
    for procedure in &rules.procedures.declared {
        hash.update(format!("\n{} {}", procedure.name, procedure.fields.join(" ")).as_bytes());
    }
    let hash = hash.finish();
    let start = hash.as_ref()[..6].iter();
    start.map(|byte| format!("{byte:02x}")).collect()
}
