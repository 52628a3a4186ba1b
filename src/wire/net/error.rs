//! Why a server gave no answer, and what to do about it. Only an error's type decides that.

use std::error::Error;
use std::io;

use hyper_util::client::legacy::connect::{HttpConnector, proxy::Tunnel};
use rustls::{AlertDescription, CertificateError};
use tokio::time::error::Elapsed;

use crate::base::problem::{Code, Problem};
use crate::base::text;

const TOO_SLOW: &str = "it did not answer in time";

// The fixes. SETTING stands for where the server's address comes from.
const CHECK_UP: &str = "Check that it is up, and that SETTING is right";
const CHECK_EGRESS: &str = "Check HTTPS_PROXY, its credentials and NO_PROXY";
const CHECK_CERTIFICATE: &str = "Check its TLS certificate, tls.ca_file and SETTING";
const TRUST: &str = "If it has a private CA, or a proxy inspects TLS, set tls.ca_file to that CA. \
                     If it is self-signed, put that very certificate in tls.ca_file";
const REISSUE: &str = "Issue it again as X.509 v3, with the server's name in subjectAltName, \
                       as by `openssl req -x509 -addext subjectAltName=DNS:NAME`";

/// A failure on the way to the egress proxy, or its refusal. hyper-util exports no name for it.
type TunnelError = <Tunnel<HttpConnector> as tower::Service<http::Uri>>::Error;

#[derive(Debug, derive_more::Display)]
#[display("{cause}")]
pub struct NetError {
    cause: String,
    fix: &'static str,
    /// Whether the server may have acted on the request.
    pub was_sent: bool,
}

impl NetError {
    /// Keeps the innermost cause alone: reqwest's outer ones hold the URL, and so its query.
    pub(super) fn from_chain(error: &(dyn Error + 'static), was_sent: bool) -> Self {
        // `source` passes over the error that an `io::Error` wraps.
        let chain = || {
            std::iter::successors(Some(error), |error| {
                match error.downcast_ref::<io::Error>() {
                    Some(error) => error.get_ref().map(|inner| inner as &(dyn Error + 'static)),
                    None => (*error).source(),
                }
            })
        };
        let innermost = chain().last().unwrap_or(error);
        let (cause, fix) = match (innermost.downcast_ref(), innermost.downcast_ref()) {
            (Some(error), _) => judge_tls(error),
            (_, Some(TunnelError::TunnelUnsuccessful)) => {
                ("it refused to connect there".into(), CHECK_EGRESS)
            }
            _ if innermost.is::<Elapsed>() => (TOO_SLOW.into(), CHECK_UP),
            _ => (innermost.to_string(), CHECK_UP),
        };
        if !chain().any(|error| error.is::<TunnelError>()) {
            return Self::new(&cause, fix, was_sent);
        }
        let fix = if fix == TRUST { TRUST } else { CHECK_EGRESS };
        Self::new(&format!("egress proxy: {cause}"), fix, was_sent)
    }

    pub(super) fn timed_out(was_sent: bool) -> Self {
        Self::new(TOO_SLOW, CHECK_UP, was_sent)
    }

    pub(super) fn too_large(limit: usize) -> Self {
        let cause = format!("its reply is larger than the limit of {} KiB", limit / 1024);
        Self::new(&cause, "Check that SETTING is right", true)
    }

    fn new(cause: &str, fix: &'static str, was_sent: bool) -> Self {
        Self {
            cause: text::printable(cause),
            fix,
            was_sent,
        }
    }

    /// `server` names who was called, and `setting` is where its address comes from.
    pub fn problem(&self, code: Code, server: &str, setting: &str) -> Problem {
        let cause = format!("Could not get an answer from {server}: {self}");
        code.because(cause, self.fix.replace("SETTING", setting))
    }
}

impl From<reqwest::Error> for NetError {
    fn from(error: reqwest::Error) -> Self {
        let was_sent = !error.is_connect() && !error.is_builder();
        Self::from_chain(&error.without_url(), was_sent)
    }
}

/// What the certificate checker said, where rustls has no word of its own for it.
pub(super) fn checkers_verdict(error: &rustls::Error) -> Option<&webpki::Error> {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    }
}

/// The cause and the fix.
fn judge_tls(error: &rustls::Error) -> (String, &'static str) {
    use CertificateError::*;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let its = |what: &str, fix| (format!("its TLS certificate {what}"), fix);
    let as_said = |fix| (error.to_string(), fix);
    match (error, checkers_verdict(error)) {
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => its("is untrusted, and a CA's own", TRUST),
        (_, Some(webpki::Error::UnsupportedCertVersion)) => its("is X.509 v1", REISSUE),
        (_, Some(verdict)) => its(&format!("is unusable ({verdict:?})"), CHECK_CERTIFICATE),
        (InvalidCertificate(flaw), _) => match flaw {
            UnknownIssuer | BadSignature => its("is untrusted: no known CA signed it", TRUST),
            NotValidForNameContext { presented, .. } if presented.is_empty() => {
                its("has no subjectAltName, and its CN does not count", REISSUE)
            }
            NotValidForNameContext { .. } => as_said("Check the name in SETTING"),
            ExpiredContext { .. } | NotValidYetContext { .. } => {
                as_said("Renew its certificate, or correct this machine's clock")
            }
            _ => as_said(CHECK_CERTIFICATE),
        },
        (InvalidMessage(_), _) => (
            "it does not speak TLS".into(),
            "Check the scheme and port in SETTING",
        ),
        (AlertReceived(AlertDescription::NoApplicationProtocol), _) => (
            "it does not speak HTTP/1.1".into(),
            "Let it speak that too, or check SETTING",
        ),
        _ => as_said(CHECK_UP),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_word_in_an_errors_text_changes_the_advice() {
        let fix = |text: &str| {
            let error = NetError::from_chain(&io::Error::other(text.to_owned()), false);
            error
                .problem(Code::UpstreamUnreachable, "it", "upstream.url")
                .fix
        };
        for host in [
            "proxy",
            "tunnel",
            "certificate",
            "UnknownIssuer",
            "corrupt message",
        ] {
            assert_eq!(fix(&format!("cannot resolve {host}.test")), fix("refused"));
        }
    }
}
