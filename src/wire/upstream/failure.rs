//! How a call can end early, and what the app is told of it.

use std::time::Duration;

use super::request::Unread;
use crate::base::clock;
use crate::base::problem::{Code, Problem};
use crate::wire::http1::{BodyError, Broken};

/// An app's close can't arrive behind an upload that nobody reads, so such a call must end.
pub const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Why a link ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    /// The call may have run.
    Broken,
    /// It has not. `was_first` on its connection means that the server takes no calls at all.
    Unprocessed { was_first: bool },
}

/// Why a relay ended early.
pub enum Cut {
    App(BodyError),
    Upstream(Lost),
    Stalled,
    /// No reply came within this.
    Late(Duration),
    Refused(Box<Problem>),
}

/// Why a call ended short of a whole reply.
pub enum Failure {
    /// The app hung up, so nobody is left to tell.
    AppLeft,
    Problem(Box<Problem>),
}

impl From<Broken> for Lost {
    fn from(_: Broken) -> Self {
        Self::Broken
    }
}

impl From<Lost> for Cut {
    fn from(lost: Lost) -> Self {
        Self::Upstream(lost)
    }
}

impl From<Cut> for Failure {
    fn from(cut: Cut) -> Self {
        let may_have_run = "The call may have run: check before you repeat it";
        Self::from(match cut {
            Cut::App(BodyError::Left) => return Self::AppLeft,
            Cut::App(BodyError::Malformed) => Code::RequestRefused.because(
                "The request's chunked body is malformed",
                "Mend the client's framing",
            ),
            Cut::Upstream(Lost::Unprocessed { .. }) => Code::UpstreamUnreachable.because(
                "The upstream turned the call away without processing it",
                "It is safe to repeat",
            ),
            Cut::Upstream(Lost::Broken) => Code::UpstreamInterrupted.because(
                "The upstream broke off, or gave no valid HTTP, after the call was sent",
                may_have_run,
            ),
            Cut::Refused(problem) => Problem {
                fix: format!("{}. {may_have_run}", problem.fix),
                ..*problem
            },
            Cut::Late(limit) => Code::UpstreamTimeout.because(
                format!(
                    "The upstream sent no reply within upstream.response_timeout, {}",
                    clock::readable(limit)
                ),
                format!("{may_have_run}, or raise that setting"),
            ),
            Cut::Stalled => Code::UpstreamTimeout.because(
                format!(
                    "The upstream took none of the request's body for {}",
                    clock::readable(STALL_LIMIT)
                ),
                may_have_run,
            ),
        })
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Problem(Box::new(problem))
    }
}

impl From<BodyError> for Failure {
    fn from(error: BodyError) -> Self {
        Cut::App(error).into()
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

impl From<Lost> for Failure {
    fn from(lost: Lost) -> Self {
        Cut::Upstream(lost).into()
    }
}
