//! The certificates that outbound TLS trusts.

use std::error::Error;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use rustls_native_certs::load_certs_from_paths;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::error::checkers_verdict;
use crate::base::files::{self, Watch};
use crate::base::{platform, text};
use crate::config::{ConfigError, Inputs, TlsSettings};

const MAX_CA_FILE: usize = 4 * 1024 * 1024;
/// The longest that a read may take, and the pause after one that failed.
const READ_LIMIT: Duration = Duration::from_secs(10);

/// Every client shares this verifier, so new roots need no new client.
#[derive(Debug)]
pub struct Roots {
    trust: ArcSwap<Trust>,
    /// `None` for a pipe too, which can be read only once.
    followed: Option<PathBuf>,
    /// Told when a CA has been taken out. Only one task may wait for that.
    pub withdrawn: Notify,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Trust {
    /// The system's, and then one for each of `added`.
    anchors: RootCertStore,
    added: Vec<CertificateDer<'static>>,
}

impl Roots {
    pub fn load(settings: &TlsSettings, inputs: &Inputs) -> Result<Self, ConfigError> {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(system_roots(inputs)?);
        let (path, added) = (settings.ca_file.as_ref(), Vec::new());
        let roots = Self {
            trust: ArcSwap::from_pointee(Trust { anchors, added }),
            followed: (path.map(|path| path.value.clone())).filter(|path| path.is_file()),
            withdrawn: Notify::new(),
            algorithms: aws_lc_rs::default_provider().signature_verification_algorithms,
        };
        if let Some(path) = path {
            let pem = File::open(&path.value).and_then(|file| text::read(file, MAX_CA_FILE));
            (roots.adopt(pem)).map_err(|error| path.place.invalid(unusable(path, &*error)))?;
        }
        Ok(roots)
    }

    /// Trusts `pem` in place of what was added before, and says whether that is a change.
    fn adopt(&self, pem: io::Result<String>) -> Result<bool, Box<dyn Error + Send + Sync>> {
        let added: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem?.as_bytes()).collect();
        let added = added.or(Err("its PEM is damaged"))?;
        added.first().ok_or("it holds no certificate")?;
        let old = self.trust.load_full();
        let mut anchors = old.anchors.clone();
        anchors.roots.truncate(old.anchors.len() - old.added.len());
        for certificate in &added {
            anchors.add(certificate.clone())?;
        }
        if old.added.iter().any(|old| !added.contains(old)) {
            self.withdrawn.notify_one();
        }
        let is_change = added != old.added;
        self.trust.store(Arc::new(Trust { anchors, added }));
        Ok(is_change)
    }

    pub fn client_config(self: &Arc<Self>) -> Result<ClientConfig, ConfigError> {
        let mut config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| ConfigError(format!("Cannot set up TLS: {error}.")))?
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        if self.followed.is_some() {
            // A resumed session shows no certificate, so it would outlive its CA's removal.
            config.resumption = Resumption::disabled();
        }
        Ok(config)
    }

    /// Keeps up with `tls.ca_file`. It never returns.
    pub async fn follow(&self) {
        let Some(path) = &self.followed else {
            return std::future::pending().await;
        };
        let (watch, mut complaint) = (Watch::new(path), None);
        loop {
            let retry_in = complaint.as_ref().map_or(Duration::MAX, |_| READ_LIMIT);
            _ = timeout(retry_in, watch.changed()).await;
            let adopted =
                self.adopt(files::read(path, MAX_CA_FILE, Instant::now() + READ_LIMIT).await);
            if let Ok(true) = adopted {
                tracing::info!("using the new tls.ca_file");
            }
            let problem = adopted.err().map(|error| unusable(path, &*error));
            if let Some(new) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("tls.ca_file: {new}. Its last good certificates stay in use.");
            }
            complaint = problem;
        }
    }
}

impl ServerCertVerifier for Roots {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (trust, parsed) = (self.trust.load(), ParsedCertificate::try_from(own)?);
        let (anchors, algorithms) = (&trust.anchors, self.algorithms.all);
        let chained =
            verify_server_cert_signed_by_trust_anchor(&parsed, anchors, chain, now, algorithms);
        // `openssl req -x509` marks its certificates as CAs. One that is itself in tls.ca_file
        // needs no chain, and this verdict comes only after its dates have passed the check.
        match chained.as_ref().err().and_then(checkers_verdict) {
            Some(webpki::Error::CaUsedAsEndEntity) if trust.added.contains(own) => {}
            _ => chained?,
        }
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn unusable(path: &Path, error: &dyn Error) -> String {
    let path = text::printable(&path.to_string_lossy());
    format!("cannot use {path}: {error}. Give it a file of PEM certificates")
}

/// One bundle where there is one: reading the system's folder too slows every start.
fn system_roots(inputs: &Inputs) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    if let Some(file) = inputs.variable(&["SSL_CERT_FILE"]) {
        let loaded = load_certs_from_paths(Some(file.as_ref()), None);
        return match loaded.errors.first() {
            Some(error) if loaded.certs.is_empty() => Err(ConfigError(format!(
                "SSL_CERT_FILE: {error}. Point it at a file of PEM certificates, or unset it."
            ))),
            _ => Ok(loaded.certs),
        };
    }
    let system = openssl_probe::probe();
    let mut certs = load_certs_from_paths(system.cert_file.as_deref(), None).certs;
    certs.extend(platform::keychain_roots());
    let folders = match inputs.variable(&["SSL_CERT_DIR"]) {
        Some(folders) => std::env::split_paths(folders).collect(),
        None if certs.is_empty() => system.cert_dir,
        None => Vec::new(),
    };
    for folder in folders {
        certs.extend(load_certs_from_paths(None, Some(&folder)).certs);
    }
    Ok(certs)
}
