//! A local stand-in for Swirls and an identity provider, on one plain-HTTP origin.
//!
//! Only its flags are read by the proxy's code, so a mistake in one can't hide in the other.

mod api;
mod chat;
mod clerk;
mod idp;
mod jwt_file;
mod keys;
mod mcp;
mod oauth;
mod rpc;
mod runs;
mod settings;
mod steering;
mod world;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::{any, get, post, put};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;

pub use idp::WORKLOAD;
pub use keys::Error;
use keys::Keys;
pub use settings::Settings;
use world::World;

/// Above the proxy's replay limit, so that both sides of that limit can be tried.
const MAX_BODY: usize = 4 << 20;
const MAX_SCRIPT: usize = 64 << 10;

pub struct Sandbox {
    /// Where this machine reaches it.
    pub url: String,
    world: Arc<World>,
}

impl Sandbox {
    /// Once this returns, connections are queued and the JWT file is there. The future serves
    /// until it is dropped, or returns why it can't go on.
    pub async fn bind(settings: Settings) -> Result<(Self, impl Future<Output = Error>), Error> {
        let listener = (TcpListener::bind(settings.listen).await)
            .map_err(|error| format!("cannot listen on {}: {error}", settings.listen))?;
        let url = local_url(listener.local_addr()?);
        let world = Arc::new(World::new(settings, Keys::generate()?, &url));
        jwt_file::write(&world)?;
        // Each chat event is a small write, which Nagle's algorithm would hold back.
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        let server = axum::serve(listener, routes(world.clone()));
        let refresh = jwt_file::keep_fresh(world.clone());
        let serving = async {
            tokio::select! {
                _ = server.into_future() => "the sandbox stopped serving".into(),
                error = refresh => error,
            }
        };
        Ok((Self { url, world }, serving))
    }

    /// Its executions, the oldest first.
    pub fn runs(&self) -> Vec<serde_json::Value> {
        Vec::from_iter((self.world.runs.lock().iter().rev()).map(|(_, run)| run.summary()))
    }
}

fn routes(world: Arc<World>) -> Router {
    Router::new()
        .route("/idp/.well-known/openid-configuration", get(idp::metadata))
        .route("/idp/.well-known/jwks.json", get(idp::jwks))
        .route("/idp/token", get(idp::token))
        .route("/v1/m2m_tokens", post(clerk::machine_token))
        .route(
            "/.well-known/oauth-authorization-server",
            get(oauth::metadata),
        )
        .route("/oauth2/token", post(oauth::exchange))
        .route("/api/rpc/{*procedure}", any(rpc::call))
        .route("/mcp", post(mcp::call))
        .route("/chat/web/{project}/{channel}", post(chat::send))
        .route(
            "/chat/web/{project}/{channel}/{session}/stream",
            get(chat::resume),
        )
        .route(
            "/sandbox/trail",
            get(steering::trail).delete(steering::clear_trail),
        )
        .route("/sandbox/revoke", post(steering::revoke))
        .route(
            "/sandbox/workflows/{id}",
            put(steering::script).layer(DefaultBodyLimit::max(MAX_SCRIPT)),
        )
        .fallback(async || api::not_found("The sandbox has no such route"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(world)
}

fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    format!("http://{address}")
}
