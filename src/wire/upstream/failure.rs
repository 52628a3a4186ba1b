//! How a call can end early, and what the app is told of it.

use derive_more::From;

use crate::base::problem::{Code, Problem};
use crate::wire::http1::BodyError;

pub const MAY_HAVE_RUN: &str = "The call may have run: check before you repeat it";

/// Why a link ended early.
#[derive(Clone, Copy, PartialEq)]
pub enum Lost {
    Broken,
    /// No word has come from the server since the call was sent, nor an answer to a PING.
    Silent,
    /// By the rules of HTTP/2.
    Malformed,
    /// `was_first` on its connection means that the server takes no calls at all.
    Unprocessed {
        was_first: bool,
    },
    NeedsHttp1,
}

/// Why a try ended early. Only after a loss can there be another.
#[derive(From)]
pub enum Cut {
    #[from]
    Lost(Lost),
    #[from(Failure, Problem, BodyError)]
    Failed(Failure),
}

/// Why a call ended short of a whole reply.
#[derive(From)]
pub enum Failure {
    /// The app hung up, so nobody is left to tell.
    AppLeft,
    #[from(Problem, Box<Problem>)]
    Problem(Box<Problem>),
}

impl Lost {
    pub fn may_have_run(self) -> bool {
        matches!(self, Self::Broken | Self::Silent | Self::Malformed)
    }

    pub fn problem(self) -> Problem {
        match self {
            Self::Broken => Code::UpstreamInterrupted.because(
                "The upstream broke off, or gave no valid HTTP, after the call was sent",
                MAY_HAVE_RUN,
            ),
            Self::Silent => Code::UpstreamInterrupted.because(
                "The connection to the upstream fell silent as the call was sent",
                MAY_HAVE_RUN,
            ),
            Self::Malformed => Code::UpstreamInterrupted.because(
                "The upstream's reply is not valid HTTP/2",
                format!("{MAY_HAVE_RUN}. If it happens again, set upstream.protocol to http1"),
            ),
            _ => Code::UpstreamUnreachable.because(
                "The upstream turned the call away without processing it",
                "It is safe to repeat",
            ),
        }
    }
}

impl From<BodyError> for Failure {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Left => Self::AppLeft,
            BodyError::Malformed => Self::from(Code::RequestRefused.because(
                "The request's chunked body is malformed",
                "Mend the client's framing",
            )),
        }
    }
}
