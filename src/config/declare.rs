//! How a key is declared: once, with its type, its form, its default and its help.

use figment::value::Value;

use super::catalog::{self, Catalog, Key};
use super::forms::{self, Form, Parsed};
use super::layers::Layers;
use super::place::{ConfigError, Place, Placed};

/// Declares a struct whose fields are keys. A field's comment is its line in `--help`.
///
/// ```text
/// /// For DNS, TCP and TLS together
/// connect_timeout: Duration = TIMEOUT, or "10s";
/// ```
///
/// The field's type says what happens when it is unset: see the implementations of [`Field`].
macro_rules! settings {
    ($(
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $help:literal])? $field:ident: $type:ty = $form:expr $(, or $default:expr)?;)*
        }
    )*) => {$(
        $(#[$attribute])*
        $visibility struct $name {
            $($(#[doc = $help])? pub $field: $type,)*
        }

        impl $crate::config::Declared for $name {
            fn declare(section: &str, catalog: &mut $crate::config::Catalog) {
                $($crate::config::Reads::<$type>::declare(
                    &$form,
                    $crate::config::Declaration {
                        section,
                        name: stringify!($field),
                        default: None$(.or(Some($default)))?,
                        help: concat!($($help)?),
                    },
                    catalog,
                );)*
            }

            fn read(
                from: &$crate::config::Section<'_>,
            ) -> Result<Self, $crate::config::ConfigError> {
                Ok(Self {
                    $($field: $crate::config::Reads::read(&$form, from, stringify!($field))?,)*
                })
            }
        }
    )*};
}
pub(crate) use settings;

/// A struct from [`settings!`].
pub trait Declared: Sized {
    /// `section` is empty, or ends in a dot.
    fn declare(section: &str, catalog: &mut Catalog);
    fn read(from: &Section<'_>) -> Result<Self, ConfigError>;
}

/// The keys under one name, such as `upstream`.
pub struct Section<'a> {
    layers: &'a Layers,
    prefix: String,
}

impl<'a> Section<'a> {
    pub(super) fn root(layers: &'a Layers) -> Self {
        Self {
            layers,
            prefix: String::new(),
        }
    }

    pub(super) fn child(&self, name: &str) -> Self {
        Self {
            layers: self.layers,
            prefix: format!("{}{name}.", self.prefix),
        }
    }

    pub(super) fn read<T: Declared>(&self) -> Result<T, ConfigError> {
        T::read(self)
    }

    pub(super) fn missing(&self, name: &str) -> ConfigError {
        let name = format!("{}{name}", self.prefix);
        let help = self.layers.catalog.find(&name).map_or("", |key| &key.help);
        let variable = catalog::variable(&name);
        ConfigError(format!(
            "{name} is needed but not set ({help}). Set it in the config file or as {variable}."
        ))
    }
}

/// What [`settings!`] was told of one field.
pub struct Declaration<'a> {
    pub section: &'a str,
    pub name: &'static str,
    pub default: Option<&'static str>,
    pub help: &'static str,
}

/// Fills a field of the type `F`.
pub trait Reads<F> {
    fn declare(&self, field: Declaration<'_>, catalog: &mut Catalog);
    fn read(&self, from: &Section<'_>, name: &str) -> Result<F, ConfigError>;
}

impl<T, F: Field<T>> Reads<F> for Form<T> {
    fn declare(&self, field: Declaration<'_>, catalog: &mut Catalog) {
        catalog.keys.push(Key {
            name: format!("{}{}", field.section, field.name),
            default: field.default.unwrap_or_default(),
            help: field.help.trim().to_owned(),
            shape: self.shape,
            choices: self.choices(),
            kinds: Vec::new(),
            is_list: F::IS_LIST,
            adds_up: false,
            blank: self.blank,
        });
    }

    fn read(&self, from: &Section<'_>, name: &str) -> Result<F, ConfigError> {
        let Some(Placed { value, place }) = from.layers.find(&format!("{}{name}", from.prefix))
        else {
            return F::unset().ok_or_else(|| from.missing(name));
        };
        F::fill(self, &value, &place).map_err(|problem| place.invalid(problem))
    }
}

/// The form of a list that holds what each place gave it.
pub struct AddsUp<T: 'static>(pub Form<T>);

impl<T> Reads<Vec<Placed<Vec<T>>>> for AddsUp<T> {
    fn declare(&self, field: Declaration<'_>, catalog: &mut Catalog) {
        Reads::<Vec<T>>::declare(&self.0, field, catalog);
        if let Some(key) = catalog.keys.last_mut() {
            key.adds_up = true;
        }
    }

    fn read(&self, from: &Section<'_>, name: &str) -> Result<Vec<Placed<Vec<T>>>, ConfigError> {
        let key = format!("{}{name}", from.prefix);
        let lists = from.layers.find_all(&key).map(|Placed { value, place }| {
            let items = Field::fill(&self.0, value, place).map_err(|why| place.invalid(why))?;
            Ok(place.holding(items))
        });
        lists.collect()
    }
}

/// The form of a field that is itself a table of keys.
pub struct Table;

impl<F: Declared> Reads<F> for Table {
    fn declare(&self, field: Declaration<'_>, catalog: &mut Catalog) {
        F::declare(&format!("{}{}.", field.section, field.name), catalog);
    }

    fn read(&self, from: &Section<'_>, name: &str) -> Result<F, ConfigError> {
        from.child(name).read()
    }
}

/// The form of a field whose keys stand beside those of the table that holds it.
pub struct Inline;

impl<F: Declared> Reads<F> for Inline {
    fn declare(&self, field: Declaration<'_>, catalog: &mut Catalog) {
        F::declare(field.section, catalog);
    }

    fn read(&self, from: &Section<'_>, _: &str) -> Result<F, ConfigError> {
        from.read()
    }
}

/// The types that a field of the form `Form<T>` may have.
pub trait Field<T>: Sized {
    const IS_LIST: bool = false;

    fn fill(form: &Form<T>, value: &Value, place: &Place) -> Parsed<Self>;

    /// `None` makes it an error to leave the key unset.
    fn unset() -> Option<Self> {
        None
    }
}

impl<T> Field<T> for T {
    fn fill(form: &Form<T>, value: &Value, _: &Place) -> Parsed<Self> {
        form.parse(value)
    }
}

impl<T> Field<T> for Placed<T> {
    fn fill(form: &Form<T>, value: &Value, place: &Place) -> Parsed<Self> {
        Ok(place.holding(form.parse(value)?))
    }
}

impl<T> Field<T> for Option<T> {
    fn fill(form: &Form<T>, value: &Value, _: &Place) -> Parsed<Self> {
        form.parse(value).map(Some)
    }

    fn unset() -> Option<Self> {
        Some(None)
    }
}

impl<T> Field<T> for Option<Placed<T>> {
    fn fill(form: &Form<T>, value: &Value, place: &Place) -> Parsed<Self> {
        Ok(Some(place.holding(form.parse(value)?)))
    }

    fn unset() -> Option<Self> {
        Some(None)
    }
}

impl<T> Field<T> for Vec<T> {
    const IS_LIST: bool = true;

    fn fill(form: &Form<T>, value: &Value, _: &Place) -> Parsed<Self> {
        let items = forms::items(value)?.into_iter();
        items.map(|item| form.parse_item(&item)).collect()
    }

    fn unset() -> Option<Self> {
        Some(Vec::new())
    }
}

impl<T> Field<T> for Option<Placed<Vec<T>>> {
    const IS_LIST: bool = true;

    fn fill(form: &Form<T>, value: &Value, place: &Place) -> Parsed<Self> {
        Ok(Some(place.holding(Field::fill(form, value, place)?)))
    }

    fn unset() -> Option<Self> {
        Some(None)
    }
}
