//! The procedures that a layer knows, each with the fields of its input: those of `@swirls/sdk`,
//! and any that the layer declares for itself.

use std::sync::LazyLock;

use super::path::{Path, RPC_PREFIX};
use super::target::is_procedure;
use crate::base::text::check_field;

const MAX_DECLARED: usize = 1000;
const MAX_LINE_BYTES: usize = 1024;

#[derive(Debug, PartialEq)]
pub struct Procedure {
    pub name: String,
    pub path: Path,
    /// In order, since a layer may declare thousands.
    pub fields: Vec<String>,
}

/// In the order of their paths.
static OF_THE_SDK: LazyLock<Vec<Procedure>> = LazyLock::new(|| {
    let lines = include_str!("procedures.txt").lines();
    let mut all = Vec::from_iter(lines.flat_map(Procedure::parse));
    all.sort_by(|one, other| one.path.cmp(&other.path));
    all
});

impl Procedure {
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        let form = "Write its name and then the fields of its input, as in `robots.start robotId`";
        let mut words = line.split_whitespace().map(str::to_owned);
        let name = words.next().unwrap_or_default();
        let path = Path::parse(&format!("{RPC_PREFIX}{name}")).ok();
        let Some(path) = path.filter(|_| is_procedure(&name) && !name.contains('*')) else {
            return Err(format!("does not start with one procedure's name. {form}"));
        };
        let mut fields = Vec::from_iter(words);
        fields.sort();
        if (fields.iter()).any(|field| field.contains('.') || check_field(field).is_err()) {
            return Err(format!("has a field that is not one plain key. {form}"));
        }
        Ok(Self { name, path, fields })
    }

    /// One of the SDK's.
    pub fn at(path: &Path) -> Option<&'static Self> {
        find(&OF_THE_SDK, path).ok().map(|at| &OF_THE_SDK[at])
    }

    pub fn takes(&self, key: &str) -> bool {
        (self.fields.binary_search_by(|own| own.as_str().cmp(key))).is_ok()
    }

    pub fn bytes(&self) -> usize {
        let fields = (self.fields.iter()).map(|key| size_of::<String>() + key.len());
        size_of::<Self>() + self.name.len() + self.path.as_bytes().len() + fields.sum::<usize>()
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Procedures {
    /// In the order of their paths. Each has the fields that the SDK gives it too.
    pub declared: Vec<Procedure>,
}

impl Procedures {
    /// `line` is like one of `procedures.txt`. An error is the end of "the procedure …".
    pub fn declare(&mut self, line: &str) -> Result<(), String> {
        if line.len() > MAX_LINE_BYTES {
            return Err("is longer than the limit of 1 KiB. Name fewer fields".into());
        } else if self.declared.len() == MAX_DECLARED {
            return Err(format!("is past the limit of {MAX_DECLARED}. Use fewer"));
        }
        let mut new = Procedure::parse(line)?;
        let earlier = self.at(&new.path).map(|known| known.fields.clone());
        new.fields.extend(earlier.unwrap_or_default());
        new.fields.sort();
        match find(&self.declared, &new.path) {
            Ok(at) => self.declared[at] = new,
            Err(at) => self.declared.insert(at, new),
        }
        Ok(())
    }

    pub fn at(&self, path: &Path) -> Option<&Procedure> {
        let declared = find(&self.declared, path).ok();
        declared.map_or_else(|| Procedure::at(path), |at| self.declared.get(at))
    }

    pub fn all(&self) -> impl Iterator<Item = &Procedure> {
        self.declared.iter().chain(OF_THE_SDK.iter())
    }
}

fn find(sorted: &[Procedure], path: &Path) -> Result<usize, usize> {
    sorted.binary_search_by(|known| known.path.cmp(path))
}
