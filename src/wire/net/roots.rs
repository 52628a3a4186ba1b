//! The certificates that outbound TLS trusts.

use std::error::Error;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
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
use crate::config::{ConfigError, Environment, TlsSettings};

const MAX_CA_FILE: usize = 4 * 1024 * 1024;
/// The longest that a read may take, and the pause after one that failed.
const READ_LIMIT: Duration = Duration::from_secs(10);

/// Every client shares this verifier, so new roots need no new client.
#[derive(Debug)]
pub struct Roots {
    trust: ArcSwap<Trust>,
    /// `None` for a pipe too, which can be read only once.
    followed: Option<PathBuf>,
    pub withdrawn: Notify,
    provider: Arc<CryptoProvider>,
}

#[derive(Debug)]
struct Trust {
    /// The system's, and then one for each of `added`.
    anchors: RootCertStore,
    added: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// The system's roots, with those of `pem` in place of any that were added before.
    fn adding(&self, pem: &str) -> Result<Self, Box<dyn Error + Send + Sync>> {
        let added = CertificateDer::pem_slice_iter(pem.as_bytes());
        let added: Vec<_> = added
            .collect::<Result<_, _>>()
            .map_err(|_| "its PEM is damaged")?;
        if added.is_empty() {
            return Err("it holds no certificate".into());
        }
        let mut anchors = self.anchors.clone();
        anchors
            .roots
            .truncate(self.anchors.len() - self.added.len());
        for certificate in &added {
            anchors.add(certificate.clone())?;
        }
        Ok(Self { anchors, added })
    }
}

impl Roots {
    pub fn load(settings: &TlsSettings, environment: &Environment) -> Result<Self, ConfigError> {
        let mut trust = Trust {
            anchors: RootCertStore::empty(),
            added: Vec::new(),
        };
        trust
            .anchors
            .add_parsable_certificates(system_roots(environment)?);
        if let Some(path) = &settings.ca_file {
            let pem = File::open(&path.value).and_then(|file| text::read(file, MAX_CA_FILE));
            let added = pem.map_err(Into::into).and_then(|pem| trust.adding(&pem));
            trust = added.map_err(|error| path.place.invalid(unusable(path, &*error)))?;
        }
        let path = settings.ca_file.as_ref().map(|path| path.value.clone());
        Ok(Self {
            trust: ArcSwap::from_pointee(trust),
            followed: path.filter(|path| path.is_file()),
            withdrawn: Notify::new(),
            provider: Arc::new(rustls::crypto::aws_lc_rs::default_provider()),
        })
    }

    pub fn client_config(self: &Arc<Self>) -> Result<ClientConfig, ConfigError> {
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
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
            match complaint {
                Some(_) => _ = timeout(READ_LIMIT, watch.changed()).await,
                None => watch.changed().await,
            }
            let problem = (self.reload(path).await.err()).map(|error| unusable(path, &*error));
            if let Some(new) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("tls.ca_file: {new}. Its last good certificates stay in use.");
            }
            complaint = problem;
        }
    }

    async fn reload(&self, path: &Path) -> Result<(), Box<dyn Error + Send + Sync>> {
        let pem = files::read(path, MAX_CA_FILE, Instant::now() + READ_LIMIT).await?;
        let old = self.trust.load_full();
        let new = old.adding(&pem)?;
        if new.added == old.added {
            return Ok(());
        }
        if old.added.iter().any(|old| !new.added.contains(old)) {
            self.withdrawn.notify_one();
        }
        let certificates = new.added.len();
        self.trust.store(Arc::new(new));
        tracing::info!(certificates, "using the new tls.ca_file");
        Ok(())
    }
}

impl ServerCertVerifier for Roots {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (trust, parsed) = (self.trust.load(), ParsedCertificate::try_from(own)?);
        let algorithms = self.provider.signature_verification_algorithms.all;
        let anchors = &trust.anchors;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            anchors,
            intermediates,
            now,
            algorithms,
        ) {
            // `openssl req -x509` marks its certificates as CAs. One that is itself in tls.ca_file
            // needs no chain, and this verdict comes only after its dates have passed the check.
            Err(error)
                if matches!(
                    checkers_verdict(&error),
                    Some(webpki::Error::CaUsedAsEndEntity)
                ) && trust.added.contains(own) => {}
            outcome => outcome?,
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
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls12_signature(message, certificate, signed, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}

fn unusable(path: &Path, error: &dyn Error) -> String {
    let path = text::printable(&path.to_string_lossy());
    format!("cannot use {path}: {error}. Give it a file of PEM certificates")
}

/// One bundle where there is one: reading the system's folder too slows every start.
fn system_roots(environment: &Environment) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    if let Some(file) = &environment.ssl_cert_file {
        let loaded = load_certs_from_paths(Some(file), None);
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
    let folders = match &environment.ssl_cert_dirs {
        Some(folders) => std::env::split_paths(folders).collect(),
        None if certs.is_empty() => system.cert_dir,
        None => Vec::new(),
    };
    for folder in folders {
        certs.extend(load_certs_from_paths(None, Some(&folder)).certs);
    }
    Ok(certs)
}
