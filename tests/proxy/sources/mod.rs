//! Each kind of JWT source, against a stand-in that enforces its provider's documented rules.

mod azure;
mod clerk;
mod gcp;
mod github;
mod http;
mod idle;
mod provider;
mod supabase;

use std::collections::HashSet;
use std::future::ready;

use parking_lot::Mutex;
use serde_json::json;

use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, Proxy, World, eventually};
use provider::Provider;

/// An audience that arrives intact only if it is encoded.
const AUDIENCE: &str = "swirls:aud:a b&c=d+e";

fn launch(world: &World, kind: &str, provider: &Provider) -> Launch {
    let launch = world.proxy().unset("source.path").set("source.kind", kind);
    launch.set("source.url", provider.url())
}

/// Makes the proxy fetch a JWT about once a second: tokens are short, and no JWT works twice.
fn use_up_jwts(world: &World) {
    world.auth.set_life(2);
    let seen = Mutex::new(HashSet::new());
    world.auth.on_exchange(move |sent| {
        let is_new = seen.lock().insert(sent.jwt);
        ready((!is_new).then(|| json_reply(400, json!({ "error": "invalid_grant" }))))
    });
}

/// Waits until a call goes as `subject`.
async fn until_acting_as(proxy: &Proxy, subject: &str) {
    eventually(subject, async || {
        let reply = proxy.get("/").await;
        reply.status == 200 && reply.subject() == subject
    })
    .await;
}

/// What a call is told about a source that fails, and all else that the proxy shows.
struct Failure {
    message: String,
    everything: String,
}

async fn failure(launch: Launch) -> Failure {
    let mut proxy = launch.set("log.level", "trace").start().await;
    let message = proxy.get("/").await.assert_error(503, "SOURCE_UNAVAILABLE");
    let status = proxy.status().await;
    let readiness = proxy.admin.get("/readyz").await.text();
    let log = proxy.stop().await.stderr;
    Failure {
        everything: format!("{message}\n{status}\n{readiness}\n{log}"),
        message,
    }
}
