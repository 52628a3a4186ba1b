//! How a command fails.

use std::fmt::Display;
use std::io;

use crate::config::ConfigError;
use crate::server::StartError;

/// Why a command could not run, with the exit status that tells who has to act.
pub struct Fatal {
    pub status: u8,
    pub message: String,
}

impl Fatal {
    pub fn settings(message: impl Display) -> Self {
        Self {
            status: 2,
            message: message.to_string(),
        }
    }

    pub fn runtime(message: impl Display) -> Self {
        Self {
            status: 1,
            message: message.to_string(),
        }
    }
}

impl From<ConfigError> for Fatal {
    fn from(error: ConfigError) -> Self {
        Self::settings(error)
    }
}

impl From<StartError> for Fatal {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Settings(error) => error.into(),
            StartError::Bind(message) => Self::runtime(message),
        }
    }
}

impl From<io::Error> for Fatal {
    fn from(error: io::Error) -> Self {
        Self::runtime(error)
    }
}
