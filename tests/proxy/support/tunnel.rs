//! A stand-in egress proxy. It connects only to servers that a test has named.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::Request;
use http::HeaderMap;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::server::{Server, reply};

pub struct Tunnel {
    pub server: Server,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    routes: HashMap<String, SocketAddr>,
    requests: Vec<(String, HeaderMap)>,
}

impl Tunnel {
    pub fn start() -> Self {
        Self::with_tls(None)
    }

    pub fn with_tls(tls: Option<TlsAcceptor>) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Server::start(tls, move |request: Request| {
            let target = request.uri().to_string();
            let mut state = shared.lock();
            let route = state.routes.get(&target).copied();
            state.requests.push((target, request.headers().clone()));
            async move {
                let Some(address) = route else {
                    return reply(502, &[], "");
                };
                let Ok(mut server) = TcpStream::connect(address).await else {
                    return reply(502, &[], "");
                };
                tokio::spawn(async move {
                    if let Ok(client) = hyper::upgrade::on(request).await {
                        let mut client = TokioIo::new(client);
                        let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
                    }
                });
                reply(200, &[], "")
            }
        });
        Self { server, state }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    /// Makes `HOST:PORT` lead to `server`.
    pub fn route(&self, authority: &str, server: &Server) {
        self.state
            .lock()
            .routes
            .insert(authority.into(), server.address);
    }

    pub fn forget(&self, authority: &str) {
        self.state.lock().routes.remove(authority);
    }

    /// The target and headers of each request so far.
    pub fn requests(&self) -> Vec<(String, HeaderMap)> {
        self.state.lock().requests.clone()
    }
}
