//! Rules that follow a task: names for values, lists, sums, and handles for sub-agents.

mod children;
mod endings;
mod lists;
mod names;
mod remembering;
mod sizes;
mod sums;

use serde_json::Value;

use crate::grants::{Fields, RUN, ask, grant, rpc, whoami};
use crate::support::{Client, Launch, Proxy, Reply, World, reply};
use crate::users::required;

const RUN_PATH: &str = "/api/rpc/workflows/executeWorkflow";
const READ: &str = "workflows.getExecution";
const READ_PATH: &str = "/api/rpc/workflows/getExecution";
const JSON: (&str, &str) = ("content-type", "application/json");

/// Its upstream answers with what it was sent, so each call chooses its own reply.
fn echoing() -> (World, Launch) {
    let world = World::start();
    let session = "/api/rpc/agents/createWebSession";
    for path in [RUN_PATH, READ_PATH, session, "/echo"] {
        (world.upstream).on(path, async |call| reply(200, &[JSON], call.body));
    }
    let launch = required(&world);
    (world, launch)
}

async fn start() -> (World, Proxy) {
    let (world, launch) = echoing();
    (world, launch.ready().await)
}

/// A handle, with the proxy that issued it.
struct Agent<'a> {
    proxy: &'a Client,
    handle: String,
}

impl<'a> Agent<'a> {
    async fn new(proxy: &'a Client, terms: Fields<'_>) -> Self {
        let handle = grant(proxy, "alice", terms).await;
        Self { proxy, handle }
    }

    async fn ask(&self, terms: Fields<'_>) -> Reply {
        ask(self.proxy, &self.handle, terms).await
    }

    async fn child(&self, terms: Fields<'_>) -> Self {
        let handle = self.ask(terms).await.handle();
        Self { handle, ..*self }
    }

    async fn rpc(&self, procedure: &str, input: Value) -> Reply {
        rpc(self.proxy, &self.handle, procedure, input).await
    }

    async fn run(&self, input: Value) -> Reply {
        self.rpc(RUN, input).await
    }

    async fn send(&self, method: &str, path: &str, body: &str) -> Reply {
        self.begin(method, path, body).await.reply().await
    }

    async fn begin(&self, method: &str, path: &str, body: &str) -> crate::support::Connection {
        let bearer = format!("Bearer {}", self.handle);
        let gzip = ("accept-encoding", "gzip");
        let headers = [("authorization", &*bearer), JSON, gzip];
        let request = crate::support::client::request(method, path, &headers, body.as_bytes());
        let mut connection = self.proxy.connect().await;
        connection.send(request).await;
        connection
    }

    async fn who(&self) -> Value {
        let reply = whoami(self.proxy, &self.handle).await;
        reply.assert_status(200).json()
    }

    async fn values(&self, name: &str) -> Value {
        self.who().await["values"][name].clone()
    }

    /// Requires these statuses for these bodies, in their order.
    async fn assert_posts(&self, path: &str, cases: &[(&str, u16)]) {
        for (body, status) in cases {
            let reply = self.send("POST", path, body).await;
            assert_eq!(reply.status, *status, "{body}: {reply:?}");
        }
    }
}
