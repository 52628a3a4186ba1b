//! The usual cast, wired together.

use tokio_rustls::TlsAcceptor;

use super::{Ca, Launch, TokenEndpoint, Upstream, jwt, tls};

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
    /// For a test under the module `http2`, the upstream offers that protocol too.
    pub fn start() -> Self {
        // The test runner names each thread after its test.
        match std::thread::current()
            .name()
            .unwrap()
            .starts_with("http2::")
        {
            true => Self::offering(&["h2", "http/1.1"]),
            false => Self::plain(),
        }
    }

    pub fn plain() -> Self {
        Self::over(None, None, Launch::default())
    }

    /// The upstream speaks TLS, and offers these protocols.
    pub fn offering(protocols: &[&str]) -> Self {
        let ca = Ca::generate();
        let launch = Launch::default().set_file("tls.ca_file", ca.pem());
        let tls = tls::offering(&ca.certify(&["127.0.0.1"]), protocols);
        Self::over(None, Some(tls), launch)
    }

    /// The token endpoint does too.
    pub fn both_offering(protocols: &[&str]) -> Self {
        let ca = Ca::generate();
        let launch = Launch::default().set_file("tls.ca_file", ca.pem());
        let tls = Some(tls::offering(&ca.certify(&["127.0.0.1"]), protocols));
        Self::over(tls.clone(), tls, launch)
    }

    /// Both servers speak TLS as `names`, and the proxy trusts `ca`.
    pub fn start_tls(ca: &Ca, names: &[&str]) -> Self {
        let launch = Launch::default().set_file("tls.ca_file", ca.pem());
        let tls = Some(ca.certify(names));
        Self::over(tls.clone(), tls, launch)
    }

    fn over(auth_tls: Option<TlsAcceptor>, tls: Option<TlsAcceptor>, launch: Launch) -> Self {
        let auth = TokenEndpoint::start(auth_tls);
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
