//! Makes signals act on the command as if the proxy were not in between.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use futures_util::future::select_all;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::Child;
use tokio::signal::unix::{self, SignalKind};

use crate::base::platform::is_ignored;

const FORWARDED: [Signal; 7] = [
    Signal::TERM,
    Signal::INT,
    Signal::HUP,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
];

pub struct Forwarder(Vec<(Signal, unix::Signal)>);

impl Forwarder {
    pub fn listen() -> io::Result<Self> {
        // A handler would undo `nohup`, for the command too.
        let wanted = FORWARDED
            .into_iter()
            .filter(|signal| *signal != Signal::HUP || !is_ignored(*signal));
        let listen =
            |signal: Signal| Ok((signal, unix::signal(SignalKind::from_raw(signal.as_raw()))?));
        wanted.map(listen).collect::<io::Result<_>>().map(Self)
    }

    pub async fn until_exit(mut self, mut child: Child) -> io::Result<ExitStatus> {
        loop {
            let arrivals = self.0.iter_mut().map(|(_, own)| Box::pin(own.recv()));
            let index = tokio::select! {
                status = child.wait() => return status,
                (_, index, _) = select_all(arrivals) => index,
            };
            let signal = self.0[index].0;
            if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed()))
                && !terminal_sends(signal)
            {
                _ = kill_process(pid, signal);
            }
        }
    }
}

/// The command's status as a shell reports it.
pub fn pass_on(status: ExitStatus) -> u8 {
    // A shell leaves its loop or script only if what it waits for dies of the Ctrl-C.
    if status.signal() == Some(Signal::INT.as_raw()) && terminal_sends(Signal::INT) {
        _ = signal_hook::low_level::emulate_default_handler(Signal::INT.as_raw());
    }
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).unwrap_or(1)
}

/// A terminal sends these to its whole foreground group, and a second Ctrl-C often means "force".
fn terminal_sends(signal: Signal) -> bool {
    let foreground = || rustix::termios::tcgetpgrp(std::fs::File::open("/dev/tty").ok()?).ok();
    matches!(signal, Signal::INT | Signal::QUIT | Signal::WINCH) && foreground() == Some(getpgrp())
}
