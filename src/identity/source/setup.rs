//! What a kind of source may ask while it is set up.

use url::Url;

use crate::config::forms::{self, Parsed};
use crate::config::{self, ConfigError, Inputs, SourceSettings};

pub struct Setup<'a> {
    pub keys: &'a SourceSettings,
    pub allow_insecure: bool,
    pub inputs: &'a Inputs,
}

/// The value of a key under `source` that the kind can't do without.
pub fn needed<T: Clone>(value: &Option<T>, key: &str) -> Result<T, ConfigError> {
    (value.clone()).ok_or_else(|| config::catalog().missing(&format!("source.{key}")))
}

impl Setup<'_> {
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.inputs.variable(&[name])
    }

    /// `source.url`, as `check` leaves it.
    pub fn url(&self, check: impl Fn(Url) -> Parsed<Url>) -> Result<Url, ConfigError> {
        let url = needed(&self.keys.url, "url")?;
        (forms::url(&url).and_then(check)).map_err(|problem| url.place.invalid(problem))
    }

    /// The kind's `own` URL, at the origin that `source.url` gives if it is set.
    pub fn endpoint(
        &self,
        own: &str,
        check: impl Fn(Url) -> Parsed<Url>,
    ) -> Result<Url, ConfigError> {
        let invalid = |problem| self.invalid(format!("the URL that its platform gave: {problem}"));
        let own = forms::url(own).map_err(invalid)?;
        if self.keys.url.is_none() {
            return check(own).map_err(invalid);
        }
        self.url(|url| {
            let mut url = forms::origin(url, "")?;
            url.set_path(own.path());
            url.set_query(own.query());
            check(url)
        })
    }

    /// A check for a URL that a credential will be sent to.
    pub fn protected(&self, url: Url) -> Parsed<Url> {
        forms::protected(url, self.allow_insecure)
    }

    /// The kind that `source.kind` names can't work here. `problem` says why, and how to mend it.
    pub fn invalid(&self, problem: String) -> ConfigError {
        let named = needed(&self.keys.kind, "kind");
        named.map_or_else(|error| error, |kind| kind.place.invalid(problem))
    }
}
