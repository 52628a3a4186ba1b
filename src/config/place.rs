//! Where a value was set, so that an error can say so long after the settings were read.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::file::Document;

/// A whole message: the key, where it was set, and the fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

#[derive(Clone)]
pub struct Place {
    pub(super) key: String,
    /// As in "set in the flag --listen". `None` for a default.
    pub(super) origin: Option<Arc<str>>,
    /// If the origin is a file.
    pub(super) document: Option<Arc<Document>>,
    /// An item of the key's list, and an offset in it.
    pub(super) item: Option<(String, usize)>,
}

impl Place {
    pub(super) fn of_default(key: &str) -> Self {
        Self {
            key: key.to_owned(),
            origin: None,
            document: None,
            item: None,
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

    pub(super) fn holding<T>(&self, value: T) -> Placed<T> {
        Placed {
            value,
            place: self.clone(),
        }
    }

    pub fn within(&self, item: &str, at: usize) -> Self {
        Self {
            item: Some((item.to_owned(), at)),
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
        let item = self.item.as_ref().map(|(item, at)| (&**item, *at));
        let position = self
            .document
            .as_ref()
            .and_then(|file| file.position(&self.key, item));
        position.map_or(Ok(()), |position| write!(f, " {position}"))
    }
}

/// A value that can still turn out wrong, as a path does when it is opened.
#[derive(Clone)]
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
