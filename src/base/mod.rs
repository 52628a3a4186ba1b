//! What every other folder builds on: secrets, problems, time and text.

pub mod clock;
pub mod files;
pub mod fingerprint;
pub mod headers;
pub mod host;
pub mod json;
pub mod jwt;
pub mod key;
pub mod line_writer;
pub mod platform;
pub mod problem;
pub mod rate_limit;
pub mod secret;
#[cfg(test)]
pub mod seeded;
mod shapes;
pub mod shares;
pub mod text;
