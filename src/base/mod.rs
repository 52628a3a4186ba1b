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
mod shapes;
pub mod shares;
#[cfg(test)]
pub mod testing;
pub mod text;
