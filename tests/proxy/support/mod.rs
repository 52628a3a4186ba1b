//! The launcher, the client and the stand-ins. Most tests begin with [`World::start`].

pub mod calls;
pub mod check;
pub mod client;
pub mod jwt;
pub mod launch;
pub mod process;
pub mod server;
pub mod store;
pub mod tls;
pub mod token_endpoint;
pub mod tunnel;
pub mod upstream;
pub mod wait;
pub mod world;

pub use client::{Client, Connection, Reply};
pub use launch::Launch;
pub use process::{Process, Proxy};
pub use rustix::process::Signal;
pub use server::{Server, hang_up, reply, streamed};
pub use tls::Ca;
pub use token_endpoint::TokenEndpoint;
pub use upstream::Upstream;
pub use wait::{Gate, eventually, within};
pub use world::World;

/// Arbitrary bytes, the same for the same length.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
