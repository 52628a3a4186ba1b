//! Makes signals act on the command as if the proxy were not in between.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::Child;

use crate::base::platform::is_ignored;
use crate::server::Signals;

const FORWARDED: [Signal; 7] = [
    Signal::TERM,
    Signal::INT,
    Signal::HUP,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
];

pub fn to_forward() -> io::Result<Signals> {
    // A handler would undo `nohup`, for the command too.
    let is_wanted = |signal: &Signal| *signal != Signal::HUP || !is_ignored(*signal);
    Signals::of(FORWARDED.into_iter().filter(is_wanted))
}

pub async fn forward_until_exit(mut signals: Signals, mut child: Child) -> io::Result<ExitStatus> {
    loop {
        let signal = tokio::select! {
            status = child.wait() => return status,
            signal = signals.next() => signal,
        };
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed()))
            && !terminal_sends(signal)
        {
            _ = kill_process(pid, signal);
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
