//! The usual cast, wired together.

use tokio_rustls::TlsAcceptor;

use super::{Ca, Launch, TokenEndpoint, Upstream, jwt};

/// A token endpoint, an upstream, and a file with a JWT for the subject `workload`.
///
/// ```ignore
/// let world = World::start();
/// let proxy = world.proxy().set("upstream.replay", false).ready().await;
/// assert_eq!(proxy.get("/").await.subject(), "workload");
/// ```
pub struct World {
    pub auth: TokenEndpoint,
    pub upstream: Upstream,
    /// What the JWT file held at first.
    pub jwt: String,
    launch: Launch,
}

impl World {
    pub fn start() -> Self {
        Self::over(None, Launch::default())
    }

    /// Both servers speak TLS as `names`, and the proxy trusts `ca`.
    pub fn start_tls(ca: &Ca, names: &[&str]) -> Self {
        let launch = Launch::default().set_file("tls.ca_file", ca.pem());
        Self::over(Some(ca.certify(names)), launch)
    }

    fn over(tls: Option<TlsAcceptor>, launch: Launch) -> Self {
        let auth = TokenEndpoint::start(tls.clone());
        let upstream = Upstream::start(&auth.tokens, tls);
        let jwt = jwt::for_subject("workload");
        let launch = launch
            .set("upstream.url", upstream.url())
            .set("exchange.issuer", auth.url())
            .set_file("source.path", &jwt);
        Self {
            auth,
            upstream,
            jwt,
            launch,
        }
    }

    /// A launch that points at this world.
    pub fn proxy(&self) -> Launch {
        self.launch.clone()
    }

    pub fn jwt_path(&self) -> std::path::PathBuf {
        self.launch.path("source.path")
    }

    pub fn write_jwt(&self, contents: impl AsRef<[u8]>) {
        self.launch.write("source.path", contents);
    }
}
