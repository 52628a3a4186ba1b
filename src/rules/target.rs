//! The paths that a rule covers: a path with wildcards, or a procedure that stands for one.

use percent_encoding::percent_decode_str;

use super::effort::Effort;
use super::path::{Path, RPC_PREFIX};
use super::pattern::Pattern;

pub const FORM: &str = "Write a procedure, as in `secrets.*`, or a method or `*`, a space and a \
                        path, as in `* /api/rpc/secrets/*`";

/// A pattern for each kind of path that it can cover, since only in an RPC's is a dot a slash.
#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    rpcs: Option<Pattern>,
    others: Option<Pattern>,
}

impl Target {
    /// An error is the end of "the rule …".
    pub fn of_path(path: &str) -> Result<Self, String> {
        let why = if !path.starts_with('/') && path != "*" {
            match is_procedure(path) {
                true => return Err("has a method before a procedure. Leave the method out".into()),
                false => "has a path that does not start with `/`".to_owned(),
            }
        } else if path.contains(['?', '#', '[', '{']) {
            "has a query, or a wildcard other than `*`".to_owned()
        } else if let Err(what) = Path::parse(&path.replace("%2E", ".").replace("%2e", ".")) {
            // A rule that no accepted path can match would silently do nothing.
            format!("has {what} in its path")
        } else {
            return Ok(Self::new(path.trim_end_matches('/')));
        };
        Err(format!("{why}. {FORM}"))
    }

    pub fn of_procedure(name: &str) -> Option<Self> {
        is_procedure(name).then(|| Self::new(&format!("{RPC_PREFIX}{name}")))
    }

    fn new(path: &str) -> Self {
        let pattern = |dot: u8| {
            let spell = |byte: u8| match byte {
                b'.' => dot,
                _ => byte.to_ascii_lowercase(),
            };
            let decode = |piece| percent_decode_str(piece).map(spell).collect();
            Pattern::new(path.split('*').map(decode))
        };
        let (rpcs, others, prefix) = (pattern(b'/'), pattern(b'.'), RPC_PREFIX.as_bytes());
        let has_rpcs = rpcs.start().starts_with(prefix) || prefix.starts_with(rpcs.start());
        Self {
            rpcs: has_rpcs.then_some(rpcs),
            others: (!others.start().starts_with(prefix)).then_some(others),
        }
    }

    pub fn has_only_rpcs(&self) -> bool {
        self.others.is_none()
    }

    /// With or without its final slash, so `/a/*` covers `/a`.
    pub fn covers(&self, path: &Path, effort: &Effort) -> bool {
        let pattern = match path.is_rpc() {
            true => &self.rpcs,
            false => &self.others,
        };
        let path = path.as_bytes();
        pattern.as_ref().is_some_and(|pattern| {
            path.starts_with(pattern.start())
                && (pattern.matches(&path[..path.len() - 1], effort)
                    || pattern.matches(path, effort))
        })
    }

    /// The same for two that differ only in how they were written.
    pub fn spelling(&self) -> Vec<u8> {
        let pattern = self.others.as_ref().or(self.rpcs.as_ref());
        pattern.map(Pattern::spelling).unwrap_or_default()
    }

    /// What it holds beyond its own size.
    pub fn bytes(&self) -> usize {
        let patterns = self.rpcs.iter().chain(&self.others);
        patterns.map(Pattern::bytes).sum()
    }
}

pub fn is_procedure(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-*".contains(c);
    let is_part = |part: &str| !part.is_empty() && part.chars().all(is_plain);
    name.contains('.') && name.split('.').all(is_part)
}
