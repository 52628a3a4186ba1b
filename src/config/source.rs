//! Chooses the kind of JWT source, and lets it read the keys that it has declared.

use url::Url;

use super::catalog::Catalog;
use super::declare::{Declared, Section};
use super::forms::{self, Parsed, choice};
use super::inputs::Inputs;
use super::layers::Layers;
use super::place::{ConfigError, Placed};
use super::settings::Settings;

const SECTION: &str = "source";

/// The kinds that act as whoever their platform says, and the keys that seem to choose someone.
const PLATFORM_KINDS: [&str; 3] = ["gcp", "azure", "github"];
const IDENTITY_KEYS: [&str; 4] = [
    "source.path",
    "source.client_id",
    "source.email",
    "source.secret_file",
];

pub struct SourceKind<S> {
    pub name: &'static str,
    /// [`Declared::declare`] of its own keys, if it has any.
    pub keys: Option<fn(&str, &mut Catalog)>,
    /// With any of these a process can get a JWT for itself.
    pub secret_variables: &'static [&'static str],
    pub open: fn(&SourceSetup<'_>) -> Result<S, ConfigError>,
}

impl<S> SourceKind<S> {
    fn catalog(&self) -> Catalog {
        let mut catalog = Catalog::default();
        if let Some(declare) = self.keys {
            declare(&format!("{SECTION}."), &mut catalog);
        }
        catalog
    }
}

/// Adds each kind's keys behind those that all kinds have.
pub fn declare<S>(kinds: &[SourceKind<S>], catalog: &mut Catalog) {
    for kind in kinds {
        for mut key in kind.catalog().keys {
            key.help = format!("{}: {}", kind.name, key.help);
            key.kinds.push(kind.name);
            let keys = &mut catalog.keys;
            if let Some(shared) = keys.iter_mut().find(|known| known.name == key.name) {
                shared.help = format!("{}. {}", shared.help, key.help);
                shared.kinds.push(kind.name);
                continue;
            }
            let last = keys.iter().rposition(|key| key.name.starts_with(SECTION));
            keys.insert(last.map_or(0, |last| last + 1), key);
        }
    }
    if let Some(key) = catalog
        .keys
        .iter_mut()
        .find(|key| key.name == "source.kind")
    {
        key.choices = kinds.iter().map(|kind| kind.name).collect();
    }
}

pub fn chosen<'k, S>(
    layers: &Layers,
    settings: &Settings,
    kinds: &'k [SourceKind<S>],
) -> Result<&'k SourceKind<S>, ConfigError> {
    let named: Vec<_> = kinds.iter().map(|kind| (kind.name, kind)).collect();
    match &settings.source.kind {
        Some(name) => choice(&named, name).map_err(|problem| name.place.invalid(problem)),
        None => choice(&named, implied_kind(layers, settings)?).map_err(ConfigError),
    }
    .copied()
}

pub fn open<S>(
    layers: &Layers,
    settings: &Settings,
    inputs: &Inputs,
    kinds: &[SourceKind<S>],
    warnings: &mut Vec<String>,
) -> Result<S, ConfigError> {
    let kind = chosen(layers, settings, kinds)?;
    let own = kind.catalog();
    let others = kinds.iter().flat_map(|other| other.catalog().keys);
    let unused = others.filter(|key| own.find(&key.name).is_none());
    let mut unused: Vec<_> = unused.filter_map(|key| layers.find(&key.name)).collect();
    unused.dedup_by(|one, other| one.place.key() == other.place.key());
    let kind_is_in_file =
        (settings.source.kind.as_ref()).is_some_and(|kind| kind.place.document.is_some());
    for Placed { place, .. } in unused.iter().filter(|found| !found.place.is_default()) {
        let problem = format!("the {} source does not use it", kind.name);
        let is_overridden = place.document.is_some() && !kind_is_in_file;
        if PLATFORM_KINDS.contains(&kind.name)
            && IDENTITY_KEYS.contains(&place.key())
            && !is_overridden
        {
            return Err(place.invalid(format!(
                "{problem}, and would act as the platform's own identity. Remove it, or change \
                 source.kind"
            )));
        }
        warnings.push(place.invalid(problem).to_string());
    }
    let setup = SourceSetup {
        section: Section::root(layers).child(SECTION),
        settings,
        inputs,
        used_url: false.into(),
        warnings: Default::default(),
    };
    let source = (kind.open)(&setup)?;
    warnings.extend(setup.warnings.take());
    if let Some(url) = settings
        .source
        .url
        .as_ref()
        .filter(|_| !setup.used_url.get())
    {
        let problem = format!("the {} source does not use it", kind.name);
        warnings.push(url.place.invalid(problem).to_string());
    }
    Ok(source)
}

fn implied_kind(layers: &Layers, settings: &Settings) -> Result<&'static str, ConfigError> {
    match (layers.find("source.path"), &settings.source.url) {
        (Some(_), None) => Ok("file"),
        (None, Some(_)) => Ok("http"),
        (Some(_), Some(url)) => Err(url
            .place
            .invalid("source.path is set too. Remove one, or choose with source.kind")),
        (None, None) => Err(ConfigError(
            "The workload has no JWT source. Set source.path (--source-path), source.url or \
             source.kind; or set users.mode = required, if every call brings a user's JWT."
                .to_owned(),
        )),
    }
}

/// What a kind of source may ask while it is set up.
pub struct SourceSetup<'a> {
    section: Section<'a>,
    settings: &'a Settings,
    inputs: &'a Inputs,
    used_url: std::cell::Cell<bool>,
    warnings: std::cell::RefCell<Vec<String>>,
}

impl SourceSetup<'_> {
    pub fn keys<K: Declared>(&self) -> Result<K, ConfigError> {
        self.section.read()
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.inputs.variable(&[name])
    }

    pub fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    pub fn has_url(&self) -> bool {
        self.settings.source.url.is_some()
    }

    pub fn audience(&self) -> Option<&str> {
        self.settings.source.audience.as_deref()
    }

    pub fn required_audience(&self) -> Result<&str, ConfigError> {
        self.audience()
            .ok_or_else(|| self.section.missing("audience"))
    }

    /// `source.url`, as `check` leaves it.
    pub fn required_url(&self, check: impl Fn(Url) -> Parsed<Url>) -> Result<Url, ConfigError> {
        self.url(check)?.ok_or_else(|| self.section.missing("url"))
    }

    /// The kind's `own` URL, at the origin that `source.url` gives if it is set.
    pub fn endpoint(
        &self,
        own: &str,
        check: impl Fn(Url) -> Parsed<Url>,
    ) -> Result<Url, ConfigError> {
        let unusable =
            |problem| self.unusable(format!("the URL that its platform gave: {problem}"));
        let own = forms::url(own).map_err(unusable)?;
        let moved = self.url(|url| {
            let mut url = forms::origin(url, "")?;
            url.set_path(own.path());
            url.set_query(own.query());
            check(url)
        })?;
        moved.map_or_else(|| check(own).map_err(unusable), Ok)
    }

    /// A check for a URL that a credential will be sent to.
    pub fn protected(&self, url: Url) -> Parsed<Url> {
        forms::protected(url, self.settings.allow_insecure)
    }

    /// The kind can't work here. `problem` says why, and how to mend it.
    pub fn unusable(&self, problem: impl std::fmt::Display) -> ConfigError {
        match &self.settings.source.kind {
            Some(kind) => kind.place.invalid(problem),
            None => ConfigError(format!("The JWT source can't work: {problem}.")),
        }
    }

    fn url(&self, check: impl Fn(Url) -> Parsed<Url>) -> Result<Option<Url>, ConfigError> {
        self.used_url.set(true);
        let checked = self.settings.source.url.as_ref().map(|url| {
            let checked = forms::url(url).and_then(check);
            checked.map_err(|problem| url.place.invalid(problem))
        });
        checked.transpose()
    }
}
