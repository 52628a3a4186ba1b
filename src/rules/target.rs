//! The paths that a rule covers: a path with wildcards, or a procedure that stands for one.

use percent_encoding::percent_decode_str;

use super::effort::Effort;
use super::names::name_in;
use super::path::{Path, RPC_PREFIX};
use super::pattern::Pattern;

pub const FORM: &str = "Write a procedure, as in `secrets.*`, or a method or `*`, a space and a \
                        path, as in `* /api/rpc/secrets/*`";
const STEPS_PER_START: usize = 8;

/// A pattern for each kind of path that it can cover, since only in an RPC's is a dot a slash.
#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    rpcs: Option<Pattern>,
    others: Option<Pattern>,
    /// Those two have a star for each name. These are for the same two kinds.
    named: Option<Box<[Named; 2]>>,
}

/// A path in which some segments are names.
#[derive(Debug, PartialEq, Eq)]
struct Named {
    /// Each with what comes before it.
    names: Vec<(Pattern, Box<str>)>,
    rest: Pattern,
}

pub fn without_names(path: &str) -> String {
    let segments = path
        .split('/')
        .map(|segment| name_in(segment).map_or(segment, |_| "*"));
    Vec::from_iter(segments).join("/")
}

fn pattern(path: &str, dot: u8) -> Pattern {
    let spell = |byte: u8| match byte {
        b'.' => dot,
        _ => byte.to_ascii_lowercase(),
    };
    let decode = |piece| percent_decode_str(piece).map(spell).collect();
    Pattern::new(path.split('*').map(decode))
}

impl Named {
    fn new(path: &str, dot: u8) -> Self {
        let (mut names, mut plain) = (Vec::new(), String::new());
        for segment in path.split('/').skip(1) {
            plain.push('/');
            match name_in(segment) {
                Some(name) => names.push((pattern(&std::mem::take(&mut plain), dot), name.into())),
                None => plain.push_str(segment),
            }
        }
        let rest = pattern(&plain, dot);
        Self { names, rest }
    }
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
        let (starred, prefix) = (without_names(path), RPC_PREFIX.as_bytes());
        let (rpcs, others) = (pattern(&starred, b'/'), pattern(&starred, b'.'));
        let has_rpcs = rpcs.start().starts_with(prefix) || prefix.starts_with(rpcs.start());
        let named = || [b'/', b'.'].map(|dot| Named::new(path, dot)).into();
        Self {
            rpcs: has_rpcs.then_some(rpcs),
            others: (!others.start().starts_with(prefix)).then_some(others),
            named: (starred != path).then(named),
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

    pub fn names(&self) -> impl Iterator<Item = &str> {
        let names = self.named.iter().flat_map(|named| &named[0].names);
        names.map(|(_, name)| &**name)
    }

    /// For a path that it covers, whether each name stands where a segment `is_among` its values.
    /// Those keep the letter case in which the path was `sent`.
    pub fn has_named_segments(
        &self,
        (path, sent): (&Path, &str),
        effort: &Effort,
        is_among: impl Fn(&str, &str) -> bool,
    ) -> bool {
        let Some([rpcs, others]) = self.named.as_deref() else {
            return true;
        };
        let named = if path.is_rpc() { rpcs } else { others };
        let (path, sent) = (path.as_bytes(), Vec::from_iter(percent_decode_str(sent)));
        let slashes = Vec::from_iter(memchr::memchr_iter(b'/', path));
        // Where the part of the path may start that has yet to be matched.
        let mut starts = vec![0];
        for (before, name) in &named.names {
            let segments = slashes.windows(2).map(|pair| pair[0] + 1..pair[1]);
            let fitting = segments.filter(|segment| {
                let fits = |start: &usize| {
                    (path.get(*start..segment.start))
                        .is_some_and(|text| before.matches(text, effort))
                };
                let value = sent.get(segment.clone()).map(str::from_utf8);
                effort.spend(segment.len() + STEPS_PER_START * starts.len())
                    && starts.iter().any(fits)
                    && matches!(value, Some(Ok(value)) if is_among(name, value))
            });
            starts = Vec::from_iter(fitting.map(|segment| segment.end));
            if starts.is_empty() {
                return false;
            }
        }
        let is_rest = |start, end| named.rest.matches(&path[start..end], effort);
        let fits = |start| is_rest(start, path.len() - 1) || is_rest(start, path.len());
        starts.into_iter().any(fits)
    }

    /// The same for two that differ only in how they were written.
    pub fn spelling(&self) -> Vec<u8> {
        let pattern = self.others.as_ref().or(self.rpcs.as_ref());
        pattern.map(Pattern::spelling).unwrap_or_default()
    }
}

pub fn is_procedure(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-*".contains(c);
    let is_part = |part: &str| !part.is_empty() && part.chars().all(is_plain);
    name.contains('.') && name.split('.').all(is_part)
}
