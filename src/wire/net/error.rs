//! Why a server gave no answer, and what to do about it. Only an error's type decides that.

use std::error::Error;
use std::io;

use hyper_util::client::legacy::connect::{HttpConnector, proxy::Tunnel};
use rustls::{AlertDescription, CertificateError};
use tokio::time::error::Elapsed;

use crate::base::problem::{Code, Problem};
use crate::base::text;

const TOO_SLOW: &str = "it did not answer in time";

/// A failure on the way to the egress proxy, or its refusal. hyper-util exports no name for it.
type TunnelError = <Tunnel<HttpConnector> as tower_service::Service<http::Uri>>::Error;

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct NetError {
    cause: String,
    fault: Fault,
    was_sent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Untrusted,
    SelfSigned,
    Nameless,
    WrongName,
    OutOfDate,
    BadCertificate,
    NotTls,
    OnlyHttp2,
    Egress,
    TooLarge,
    Other,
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
        let (fault, cause) = match (innermost.downcast_ref(), innermost.downcast_ref()) {
            (Some(error), _) => judge_tls(error),
            (_, Some(TunnelError::TunnelUnsuccessful)) => {
                (Fault::Egress, "it refused to connect there".to_owned())
            }
            _ if innermost.is::<Elapsed>() => (Fault::Other, TOO_SLOW.to_owned()),
            _ => (Fault::Other, innermost.to_string()),
        };
        let by_egress = chain().any(|error| error.is::<TunnelError>());
        let (fault, cause) = match (by_egress, fault) {
            (false, _) => (fault, cause),
            (true, Fault::Untrusted | Fault::SelfSigned) => {
                (fault, format!("egress proxy: {cause}"))
            }
            (true, _) => (Fault::Egress, format!("egress proxy: {cause}")),
        };
        Self {
            cause: text::printable(&cause),
            fault,
            was_sent,
        }
    }

    pub(super) fn timed_out(was_sent: bool) -> Self {
        Self {
            cause: TOO_SLOW.to_owned(),
            fault: Fault::Other,
            was_sent,
        }
    }

    pub(super) fn too_large(limit: usize) -> Self {
        Self {
            cause: format!("its reply is larger than the limit of {} KiB", limit / 1024),
            fault: Fault::TooLarge,
            was_sent: true,
        }
    }

    /// Whether the server may have acted on the request.
    pub fn was_sent(&self) -> bool {
        self.was_sent
    }

    pub fn lacks_http1(&self) -> bool {
        self.fault == Fault::OnlyHttp2
    }

    /// `server` names who was called, and `setting` is where its address comes from.
    pub fn problem(&self, code: Code, server: &str, setting: &str) -> Problem {
        const REISSUE: &str = "Issue it again as X.509 v3, with the server's name in subjectAltName, \
                               as by `openssl req -x509 -addext subjectAltName=DNS:NAME`";
        let fix = match self.fault {
            Fault::Untrusted => {
                "If it has a private CA, or a proxy inspects TLS, set tls.ca_file to that CA".into()
            }
            Fault::SelfSigned => "Put that very certificate in tls.ca_file, or give the server \
                                  one with CA:FALSE that a trusted CA has signed"
                .into(),
            Fault::Nameless => REISSUE.into(),
            Fault::WrongName => format!("Check the name in {setting}, and its TLS certificate"),
            Fault::OutOfDate => "Renew its certificate, or correct this machine's clock".into(),
            Fault::BadCertificate => {
                format!("Check its TLS certificate, tls.ca_file and {setting}")
            }
            Fault::NotTls => format!("Check the scheme and port in {setting}"),
            Fault::OnlyHttp2 => format!("Let it speak HTTP/1.1 too, or check {setting}"),
            Fault::Egress => "Check HTTPS_PROXY, its credentials and NO_PROXY".into(),
            Fault::TooLarge => format!("Check that {setting} is right"),
            Fault::Other => {
                format!("Check that it is up, and that {setting} and any HTTPS_PROXY are right")
            }
        };
        code.because(
            format!("Could not get an answer from {server}: {self}"),
            fix,
        )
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

fn judge_tls(error: &rustls::Error) -> (Fault, String) {
    use CertificateError::*;
    let its = |fault, what: &str| (fault, format!("its TLS certificate {what}"));
    match (error, checkers_verdict(error)) {
        (rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol), _) => {
            (Fault::OnlyHttp2, "it does not speak HTTP/1.1".to_owned())
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => its(
            Fault::SelfSigned,
            "is untrusted: it is a CA's own (CA:TRUE), as a self-signed one often is",
        ),
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            its(Fault::Nameless, "is X.509 v1, which has no subjectAltName")
        }
        (_, Some(verdict)) => its(Fault::BadCertificate, &format!("is unusable ({verdict:?})")),
        (rustls::Error::InvalidCertificate(flaw), None) => match flaw {
            UnknownIssuer => its(
                Fault::Untrusted,
                "is untrusted, since its issuer is unknown",
            ),
            BadSignature => its(
                Fault::Untrusted,
                "is untrusted, since the trusted CA of that name did not sign it",
            ),
            NotValidForNameContext { presented, .. } if presented.is_empty() => its(
                Fault::Nameless,
                "has no subjectAltName, and a name in its CN does not count",
            ),
            NotValidForName | NotValidForNameContext { .. } => {
                (Fault::WrongName, error.to_string())
            }
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
                (Fault::OutOfDate, error.to_string())
            }
            _ => (Fault::BadCertificate, error.to_string()),
        },
        (rustls::Error::InvalidMessage(_), None) => {
            (Fault::NotTls, "it does not speak TLS".to_owned())
        }
        _ => (Fault::Other, error.to_string()),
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
