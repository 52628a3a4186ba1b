//! A sidecar that trades a workload's JWT for a Swirls access token and attaches it to each call.
//!
//! The product is the `swirls-proxy` command, and [`run`] is the library's whole interface.

// Each group imports only from the groups below it.
mod cli;
#[cfg(feature = "sandbox")]
mod sandbox;

mod server;

mod admin;
mod call;

mod ledger;
mod policy;

mod identity;

mod rules;

mod wire;

mod audit;
mod telemetry;

mod config;

mod base;

pub use cli::run;

// What fuzzing checks lies beside its seeds, but needs the crate's private items.
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
#[path = "../tests/fuzz/properties/mod.rs"]
pub mod fuzz;
