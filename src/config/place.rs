//! Where a value was set, so that an error can say so long after the settings were read.

use std::borrow::Cow;
use std::fmt;

use derive_more::{Deref, Display};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use crate::base::problem::Fatal;

/// In a field's schema, it asks for the place beside the value.
pub const PLACED: &str = "x-placed";

/// A whole message: the key, where it was set, and the fix.
#[derive(Debug, Display)]
pub struct ConfigError(pub String);

impl From<ConfigError> for Fatal {
    fn from(error: ConfigError) -> Self {
        Self::settings(error)
    }
}

#[derive(Clone, Copy, Display, Serialize, Deserialize)]
#[display("at line {_0}, column {_1}")]
pub struct Position(pub usize, pub usize);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Place {
    pub(super) key: String,
    /// As in "set in the flag --listen". `None` for a default.
    pub(super) origin: Option<String>,
    /// Only a file has one.
    pub(super) position: Option<Position>,
    /// Of each item in a list.
    pub(super) items: Vec<Position>,
}

impl Place {
    pub(super) fn new(key: &str, origin: Option<&str>) -> Self {
        Self {
            key: key.to_owned(),
            origin: origin.map(str::to_owned),
            ..Self::default()
        }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub(super) fn origin(&self) -> &str {
        self.origin.as_deref().unwrap_or("the defaults")
    }

    pub fn is_default(&self) -> bool {
        self.origin.is_none()
    }

    pub(super) fn holding<T>(self, value: T) -> Placed<T> {
        Placed { value, place: self }
    }

    /// The place of the byte `at` in the list's item with this `index`.
    pub fn within(&self, index: usize, at: usize) -> Self {
        let item = self.items.get(index);
        let position = item.map(|Position(line, column)| Position(*line, column + at));
        Self {
            position: position.or(self.position),
            ..Self::new(&self.key, self.origin.as_deref())
        }
    }

    /// `problem` says what is wrong with the value and how to mend it.
    pub fn invalid(&self, problem: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{self}: {problem}."))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, set in {}", self.key, self.origin())?;
        self.position.map_or(Ok(()), |at| write!(f, " {at}"))
    }
}

/// A value that can still turn out wrong, as a path does when it is opened.
#[derive(Clone, Deref, Deserialize)]
pub struct Placed<T> {
    #[deref]
    pub value: T,
    pub place: Place,
}

impl<T: JsonSchema> JsonSchema for Placed<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("Placed_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = T::json_schema(generator);
        schema.insert(PLACED.to_owned(), true.into());
        schema
    }
}
