//! Calls that carry an end user's JWT.

mod cache;
mod crowds;
mod modes;

use crate::support::{Client, Launch, Reply, World};

fn optional(world: &World) -> Launch {
    world.proxy().set("users.mode", "optional")
}

fn required(world: &World) -> Launch {
    let launch = world.proxy().unset("source.path");
    launch.set("users.mode", "required")
}

/// A call as an SDK makes it when its `apiKey` is the user's JWT.
pub async fn call_as(proxy: &Client, jwt: &str) -> Reply {
    let headers = [("Authorization", &*format!("Bearer {jwt}"))];
    proxy.call("POST", "/run", &headers, "{}").await
}

fn exchanges_of(world: &World, jwt: &str) -> usize {
    let exchanges = world.auth.exchanges();
    exchanges.iter().filter(|sent| sent.jwt == jwt).count()
}
