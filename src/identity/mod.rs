//! Sources of JWTs, the exchange, and the workload's and users' tokens. It knows no grant.

mod credential;
pub mod exchange;
mod rejections;
mod schedule;
pub mod source;
#[cfg(test)]
pub mod testing;
mod users;
mod workload;

pub use credential::{Brought, OLD_API_KEY, PLACEHOLDER};
pub use rejections::Route;
#[cfg(test)]
pub use users::UserExchange;
pub use users::{KeySet, User, Users, Voucher, check_issuer, is_listed, is_verifiable};
pub use workload::{ExchangeFetcher, Workload, WorkloadStatus};
