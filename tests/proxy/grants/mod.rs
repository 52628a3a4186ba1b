//! Grants: a handle in place of a user's JWT.

mod calls;
mod caps;
mod cuts;
mod extension;
mod form;
mod life;
mod paths;
mod revocation;
mod trail;

use serde_json::{Value, json};

pub use crate::support::calls::*;
use crate::support::{Client, Proxy, Reply, World, eventually, jwt};
use crate::users::required;

async fn start() -> (World, Proxy) {
    let world = World::start();
    let proxy = required(&world).ready().await;
    (world, proxy)
}

async fn run(proxy: &Client, credential: &str, workflow: &str) -> Reply {
    rpc(proxy, credential, RUN, json!({ "workflowId": workflow })).await
}

async fn issued(proxy: &Proxy) -> f64 {
    proxy.metric("grants_total", &[("action", "issued")]).await
}
