//! Calls that carry an end user's JWT.

mod cache;
mod crowds;
mod issuer;
mod keys;
mod merged;
mod modes;
mod verified;

pub use crate::support::calls::call_as;
use crate::support::{Gate, Launch, World};

pub fn optional(world: &World) -> Launch {
    world.proxy().set("users.mode", "optional")
}

pub fn required(world: &World) -> Launch {
    let launch = world.proxy().unset("source.path");
    launch.set("users.mode", "required")
}

fn exchanges_of(world: &World, jwt: &str) -> usize {
    let exchanges = world.auth.exchanges();
    exchanges.iter().filter(|sent| sent.jwt == jwt).count()
}

/// Holds every exchange but the workload's until the gate opens.
pub fn hold_users(world: &World) -> Gate {
    let gate = Gate::default();
    let (held, workload) = (gate.clone(), world.jwt.clone());
    world.auth.on_exchange(move |sent| {
        let (opened, is_user) = (held.opened(), sent.jwt != workload);
        async move {
            if is_user {
                opened.await;
            }
            None
        }
    });
    gate
}
