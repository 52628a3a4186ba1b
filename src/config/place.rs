//! Where a value was set, so that an error can say so long after the settings were read.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use super::position::{self, Position};

/// In a field's schema, it asks for the place beside the value.
pub const PLACED: &str = "x-placed";

/// A whole message: the key, where it was set, and the fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Place {
    pub(super) key: String,
    /// As in "set in the flag --listen". `None` for a default.
    pub(super) origin: Option<String>,
    pub(super) is_in_file: bool,
    pub(super) position: Option<Position>,
    /// For a list, the file's text, in which to find an item.
    pub(super) text: String,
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

    /// The place of the byte `at` in an `item` of the key's list.
    pub fn within(&self, item: &str, at: usize) -> Self {
        let from = position::of_key(&self.text, &self.key).unwrap_or(0);
        let offset = position::in_item(&self.text, from, item, at);
        let position = offset.and_then(|offset| Position::of(&self.text, offset));
        Self {
            position: position.or(self.position),
            ..self.clone()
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
#[derive(Clone, Deserialize)]
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

impl<T> Deref for Placed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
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
