//! How a call can end early, and what the app is told of it.

use super::request::Unread;
use crate::base::problem::{Code, Problem};
use crate::wire::http1::BodyError;

pub const MAY_HAVE_RUN: &str = "The call may have run: check before you repeat it";

/// Why a link ended early.
#[derive(Clone, Copy, PartialEq)]
pub enum Lost {
    /// The call may have run. In the other cases it has not.
    Broken,
    /// `was_first` on its connection means that the server takes no calls at all.
    Unprocessed {
        was_first: bool,
    },
    NeedsHttp1,
}

/// Why a try ended early. Only after a loss can there be another.
pub enum Cut {
    Lost(Lost),
    Failed(Failure),
}

/// Why a call ended short of a whole reply.
pub enum Failure {
    /// The app hung up, so nobody is left to tell.
    AppLeft,
    Problem(Box<Problem>),
}

impl Lost {
    pub fn problem(self) -> Problem {
        match self {
            Self::Broken => Code::UpstreamInterrupted.because(
                "The upstream broke off, or gave no valid HTTP, after the call was sent",
                MAY_HAVE_RUN,
            ),
            _ => Code::UpstreamUnreachable.because(
                "The upstream turned the call away without processing it",
                "It is safe to repeat",
            ),
        }
    }
}

impl From<Lost> for Cut {
    fn from(lost: Lost) -> Self {
        Self::Lost(lost)
    }
}

impl<F: Into<Failure>> From<F> for Cut {
    fn from(failure: F) -> Self {
        Self::Failed(failure.into())
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Problem(Box::new(problem))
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

impl From<Unread> for Failure {
    fn from(unread: Unread) -> Self {
        match unread {
            Unread::Cut(error) => error.into(),
            Unread::Refused(problem) => Self::Problem(problem),
        }
    }
}
