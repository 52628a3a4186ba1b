//! A world, a store, and the settings of the proxies that share it.

use std::net::SocketAddr;

use tokio::net::TcpSocket;

use super::Relay;
use crate::support::server::reserve_port;
use crate::support::store::Store;
use crate::support::token_endpoint::JSON;
use crate::support::{Ca, Launch, Proxy, World, reply};

/// The store's settings for losing nothing in a crash.
pub const WITH_LOG: &[&str] = &["appendonly yes", "appendfsync always"];
pub const PASSWORD: &str = "a-password/with:odd@characters%41";
/// The policy admits five calls an hour to this path for each user.
pub const LIMITED: &str = "/limited";
/// The upstream answers with what it was sent, as it does for a run.
pub const ECHO: &str = "/api/rpc/workflows/getExecution";
pub const READ: &str = "workflows.getExecution";

pub struct Site {
    pub world: World,
    pub store: Store,
    pub launch: Launch,
    /// `ledger.url`, with `ADDRESS` in place of the store's.
    url: &'static str,
    ports: [TcpSocket; 3],
    _replica: Option<Store>,
}

impl Site {
    /// With the log on. Under the module `again`, the store is secured or has a replica.
    pub async fn start() -> Self {
        Self::with(WITH_LOG).await
    }

    pub async fn with(settings: &[&str]) -> Self {
        // The test runner names each thread after its test.
        let test = std::thread::current().name().unwrap().to_owned();
        if test.starts_with("again::secured::") {
            return Self::secured(settings).await;
        }
        let mut site = Self::around(World::plain(), settings).await;
        if test.starts_with("again::replicated::") {
            site._replica = Some(site.store.replica(settings).await);
        }
        site
    }

    async fn around(world: World, settings: &[&str]) -> Self {
        let store = Store::start(settings).await;
        for path in [ECHO, "/api/rpc/workflows/executeWorkflow"] {
            (world.upstream).on(path, async |call| reply(200, JSON, call.body));
        }
        let launch = (world.proxy().unset("source.path").on_store(&store))
            .set("users.mode", "required")
            .set("policy.limits", format!("5/1h POST {LIMITED}"));
        Self {
            world,
            store,
            launch,
            url: "redis://ADDRESS",
            ports: [(); 3].map(|()| reserve_port()),
            _replica: None,
        }
    }

    /// Over TLS, in database 3, as a user who has only its own keys and can't administer.
    pub async fn secured(settings: &[&str]) -> Self {
        let (ca, world) = (Ca::generate(), World::plain());
        let identity = world
            .proxy()
            .write("identity.pem", ca.identity_pem("127.0.0.1"));
        let secured = [
            "port 0",
            "tls-port PORT",
            "tls-auth-clients no",
            &format!("tls-cert-file {identity}"),
            &format!("tls-key-file {identity}"),
            &format!("user sidecar on >{PASSWORD} ~swirls-proxy:* +@all -@admin"),
        ];
        let mut site = Self::around(world, &[settings, &secured].concat()).await;
        site.url = "rediss://sidecar@ADDRESS/3";
        site.connect_to(site.store.address);
        site.launch = (site.launch.set_file("tls.ca_file", ca.pem()))
            .set_file("ledger.password_file", format!("{PASSWORD}\n"));
        site
    }

    /// The proxies that start from now on reach the store through it.
    pub fn relay(&mut self) -> Relay {
        let relay = Relay::start(self.store.address);
        self.connect_to(relay.address);
        relay
    }

    fn connect_to(&mut self, address: SocketAddr) {
        let url = self.url.replace("ADDRESS", &address.to_string());
        self.launch = self.launch.clone().set("ledger.url", url);
    }

    pub async fn fleet(&self) -> [Proxy; 3] {
        tokio::join!(self.member(0), self.member(1), self.member(2)).into()
    }

    /// One of the fleet, which has the same address each time that it starts.
    pub async fn member(&self, index: usize) -> Proxy {
        let address = self.ports[index].local_addr().unwrap();
        self.launch.clone().set("listen", address).ready().await
    }
}
