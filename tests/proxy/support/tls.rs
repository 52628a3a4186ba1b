//! A private certificate authority.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::TlsAcceptor;

pub struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = format!("Test CA {:x}", fastrand::u64(..));
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// The root, for `tls.ca_file`.
    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A server's side of TLS, certified for these host names and IP addresses.
    pub fn certify(&self, names: &[&str]) -> TlsAcceptor {
        self.certify_until(names, 4000)
    }

    pub fn certify_until(&self, names: &[&str], year: i32) -> TlsAcceptor {
        let (certificate, key) = self.issue(names, year);
        acceptor(&certificate, &key)
    }

    /// A certificate and its key, for a server that reads them from a file.
    #[allow(dead_code, reason = "only tests/ledger has such a server")]
    pub fn identity_pem(&self, name: &str) -> String {
        let (certificate, key) = self.issue(&[name], 4000);
        certificate.pem() + &key.serialize_pem()
    }

    fn issue(&self, names: &[&str], year: i32) -> (rcgen::Certificate, KeyPair) {
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap(), key)
    }
}

pub fn acceptor(certificate: &rcgen::Certificate, key: &KeyPair) -> TlsAcceptor {
    let chain = vec![certificate.der().clone()];
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())
        .unwrap();
    TlsAcceptor::from(Arc::new(config))
}

/// `acceptor`, speaking these protocols, the first by preference.
pub fn offering(acceptor: &TlsAcceptor, protocols: &[&str]) -> TlsAcceptor {
    let mut config = ServerConfig::clone(acceptor.config());
    config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
    TlsAcceptor::from(Arc::new(config))
}
