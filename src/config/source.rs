//! Chooses the kind of JWT source, and lets it read the keys that it has declared.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use url::Url;

use super::catalog::Catalog;
use super::forms::{self, Parsed};
use super::inputs::Inputs;
use super::layers::Layers;
use super::place::{ConfigError, Place, Placed};
use super::settings::Settings;
use super::spelling::choice;

const SECTION: &str = "source.";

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
    /// [`Catalog::of`] its own keys.
    pub keys: fn(&str) -> Catalog,
    /// With any of these a process can get a JWT for itself.
    pub secret_variables: &'static [&'static str],
    pub open: fn(&SourceSetup<'_>) -> Result<S, ConfigError>,
}

/// Every key: the proxy's own, and those of each kind.
pub fn catalog<S>(kinds: &[SourceKind<S>]) -> Catalog {
    let mut catalog = Catalog::of::<Settings>("");
    let keys = &mut catalog.keys;
    if let Some(key) = keys.iter_mut().find(|key| key.name == "source.kind") {
        key.schema["enum"] = kinds.iter().map(|kind| kind.name).collect();
    }
    for kind in kinds {
        for mut key in (kind.keys)(SECTION).keys {
            key.help = format!("{}: {}", kind.name, key.help);
            key.kinds.push(kind.name);
            if let Some(shared) = keys.iter_mut().find(|known| known.name == key.name) {
                shared.help = format!("{}. {}", shared.help, key.help);
                shared.kinds.push(kind.name);
                continue;
            }
            let last = keys.iter().rposition(|key| key.name.starts_with(SECTION));
            keys.insert(last.map_or(0, |last| last + 1), key);
        }
    }
    catalog
}

pub fn chosen<'k, S>(
    layers: &Layers,
    settings: &Settings,
    kinds: &'k [SourceKind<S>],
) -> Result<&'k SourceKind<S>, ConfigError> {
    let names: Vec<_> = kinds.iter().map(|kind| kind.name).collect();
    let name = match &settings.source.kind {
        Some(name) => choice(&names, name).map_err(|problem| name.place.invalid(problem))?,
        None => implied_kind(layers, settings)?,
    };
    let kind = kinds.iter().find(|kind| kind.name == name);
    kind.ok_or_else(|| layers.missing("source.kind"))
}

pub fn open<S>(
    layers: &Layers,
    settings: &Settings,
    inputs: &Inputs,
    kinds: &[SourceKind<S>],
    warnings: &mut Vec<String>,
) -> Result<S, ConfigError> {
    let kind = chosen(layers, settings, kinds)?;
    let keys = layers.catalog.keys().iter();
    let unused = keys.filter(|key| key.is_unused_by(kind.name));
    let unused = unused.filter_map(|key| layers.find(&key.name));
    let is_in_file = |place: &Place| place.position.is_some();
    let kind_is_in_file = (settings.source.kind.iter()).any(|kind| is_in_file(&kind.place));
    for Placed { place, .. } in unused.filter(|found| !found.place.is_default()) {
        let problem = format!("the {} source does not use it", kind.name);
        let is_overridden = is_in_file(place) && !kind_is_in_file;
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
        layers,
        settings,
        inputs,
    };
    (kind.open)(&setup)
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
    layers: &'a Layers,
    settings: &'a Settings,
    inputs: &'a Inputs,
}

impl SourceSetup<'_> {
    pub fn keys<K: DeserializeOwned + JsonSchema>(&self) -> Result<K, ConfigError> {
        self.layers.extract(SECTION)
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.inputs.variable(&[name])
    }

    pub fn has_url(&self) -> bool {
        self.settings.source.url.is_some()
    }

    pub fn audience(&self) -> Option<&str> {
        self.settings.source.audience.as_deref()
    }

    pub fn required_audience(&self) -> Result<&str, ConfigError> {
        self.audience()
            .ok_or_else(|| self.layers.missing("source.audience"))
    }

    /// `source.url`, as `check` leaves it.
    pub fn required_url(&self, check: impl Fn(Url) -> Parsed<Url>) -> Result<Url, ConfigError> {
        self.url(check)?
            .ok_or_else(|| self.layers.missing("source.url"))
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
        let checked = self.settings.source.url.as_ref().map(|url| {
            let checked = forms::url(url).and_then(check);
            checked.map_err(|problem| url.place.invalid(problem))
        });
        checked.transpose()
    }
}
