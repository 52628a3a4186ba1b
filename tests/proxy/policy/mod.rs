//! Rules, limits and layers, and how they change while the proxy runs.

mod bodies;
mod conditions;
mod folders;
mod layers;
mod limits;
mod messages;
mod open_calls;
mod paths;
mod procedures;
mod protocol;
mod reload;
mod sizes;
mod slips;
mod stop;
mod websockets;

use std::fs;

use serde_json::{Value, json};

use crate::support::client::request;
use crate::support::server::Feed;
use crate::support::token_endpoint::JSON;
use crate::support::{Client, Connection, Launch, Proxy, Reply, World, eventually};

pub const RUN: &str = "/api/rpc/workflows/executeWorkflow";
const ONLY_A: &str = "workflows.executeWorkflow workflowId=wf_a";
const NEVER_X: &str = "workflows.executeWorkflow workflowId=wf_x";

/// An RPC's body, as the SDK sends it.
pub fn envelope(input: Value) -> String {
    json!({ "json": input }).to_string()
}

pub async fn post_json(proxy: &Client, target: &str, body: impl AsRef<[u8]>) -> Reply {
    proxy.call("POST", target, JSON, body).await
}

pub async fn run(proxy: &Client, workflow: &str) -> Reply {
    post_json(proxy, RUN, envelope(json!({ "workflowId": workflow }))).await
}

pub async fn run_as(proxy: &Client, jwt: &str, input: Value) -> Reply {
    let headers = [JSON[0], ("Swirls-Subject-Token", jwt)];
    proxy.call("POST", RUN, &headers, envelope(input)).await
}

/// With the empty folder `rules` as `policy.dir`.
pub fn with_folder(world: &World) -> Launch {
    let launch = world.proxy().set("policy.dir", "rules");
    fs::create_dir_all(launch.path("rules")).unwrap();
    launch
}

/// Replaces a file of that folder in one step.
pub fn put(launch: &Launch, name: &str, contents: impl AsRef<[u8]>) {
    let draft = launch.write("policy-draft", contents);
    fs::rename(draft, launch.path("rules").join(name)).unwrap();
}

/// Makes a change, and waits until `/status` shows it.
pub async fn change(proxy: &Proxy, make: impl FnOnce()) -> Value {
    let before = proxy.status().await["policy"].take();
    make();
    eventually("the policy to change", async || {
        proxy.status().await["policy"] != before
    })
    .await;
    proxy.status().await["policy"].take()
}

/// The log's lines at this level, once one of them has `text`.
async fn logged(proxy: &Proxy, level: &str, text: &str) -> Vec<String> {
    let lines = || {
        let lines = proxy
            .process
            .logs()
            .into_iter()
            .filter(|line| line["level"] == level);
        lines.map(|line| line.to_string()).collect::<Vec<_>>()
    };
    eventually(text, async || {
        lines().iter().any(|line| line.contains(text))
    })
    .await;
    lines()
}

/// A call whose reply has begun, and goes on for as long as it is fed.
struct OpenCall {
    feed: Feed,
    app: Connection,
}

impl OpenCall {
    async fn start(
        world: &World,
        proxy: &Proxy,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Self {
        let feed = world
            .upstream
            .stream(path, &[("content-type", "text/event-stream")]);
        let mut app = proxy.connect().await;
        app.send(request(
            "POST",
            path,
            &[JSON, headers].concat(),
            body.as_bytes(),
        ))
        .await;
        app.head().await.assert_status(200);
        Self { feed, app }
    }

    async fn assert_alive(&mut self) {
        self.feed.send(Ok("more".into())).await.unwrap();
        assert_eq!(self.app.chunk().await.unwrap().unwrap(), b"more");
    }

    /// The app can tell that the body is not whole, and the upstream is let go.
    async fn assert_cut(&mut self) {
        self.app.chunk().await.unwrap_err();
        eventually("the upstream to be let go", async || {
            self.feed.send(Ok("x".into())).await.is_err()
        })
        .await;
    }
}
