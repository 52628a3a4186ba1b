//! Whether a call may go. It is pure, with no clock, file or lock.
//!
//! [`check`] compiles a rule's text, and [`judge`] gives the verdict of a list of layers on a call.
//! Read `rule` and `condition` for the syntax, `trial` for the meaning, and `body` for the JSON.

mod argument;
pub mod body;
mod call;
mod check;
mod condition;
mod effort;
mod field;
mod layer;
mod mcp;
mod names;
mod path;
mod pattern;
mod procedures;
mod rate;
mod refusal;
mod rule;
mod rule_set;
mod target;
#[cfg(test)]
mod tests;
mod trial;
mod verdict;
mod written;

pub use argument::Argument;
pub use call::{Call, check_readable, envelope, read_arguments};
pub use check::{check, check_in_grant, warning};
pub use condition::{SUBJECT, quote_text};
pub use layer::{Layer, Role};
pub use mcp::is_mcp_protocol;
pub use names::{Memory, Names, mentions_built_in};
pub use path::Path;
pub use procedures::{Procedure, Procedures};
pub use rate::{MILLION, Rate};
pub use refusal::{Blame, Refusal, stopped};
pub use rule::{List, Rule};
pub use rule_set::Rules;
pub use verdict::{Limit, Verdict, judge};
pub use written::Written;
