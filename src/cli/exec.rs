//! `swirls-proxy exec -- CMD…`

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use futures_util::future::select_all;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::{Child, Command};
use tokio::signal::unix::{self, SignalKind};
use tracing::level_filters::LevelFilter;

use super::{Fatal, Flags};
use crate::config::keys::VARIABLE_PREFIX;
use crate::config::{Inputs, Listen, SOURCE_VARIABLES, Settings};
use crate::server::{Server, Signals};
use crate::telemetry::logs::Logs;
use crate::token::PLACEHOLDER;

const FORWARDED: [Signal; 7] = [
    Signal::TERM,
    Signal::INT,
    Signal::HUP,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
];
const LOOPBACK_NAMES: &str = "localhost,127.0.0.1,::1";

#[derive(clap::Args)]
pub struct Args {
    /// The command and its arguments. It gets SWIRLS_API_URL and SWIRLS_API_KEY
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
    #[command(flatten)]
    pub flags: Flags,
}

pub async fn run(inputs: Inputs, args: Args) -> Result<ExitCode, Fatal> {
    let mut settings = Settings::load(&inputs)?;
    settings.listen = Listen::Localhost(0);
    settings.admin_listen = None;
    settings.drain_delay = std::time::Duration::ZERO;
    if !settings.layers.is_set("log.level") {
        // Stderr is the command's too.
        settings.log.level = LevelFilter::WARN;
    }
    let _logs = Logs::start(&settings.log)?;
    // Closes this process's environment and memory to the command, which has the same user id.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
        .map_err(io::Error::from)?;

    let listen =
        |signal: Signal| Ok((signal, unix::signal(SignalKind::from_raw(signal.as_raw()))?));
    let signals = FORWARDED
        .into_iter()
        .map(listen)
        .collect::<io::Result<_>>()?;
    let server = Server::start(&settings)?;
    let child = command(&args.command, &inputs, &server.address)
        .spawn()
        .map_err(|error| Fatal {
            // As a shell has them.
            status: if error.kind() == ErrorKind::NotFound {
                127
            } else {
                126
            },
            message: format!(
                "Cannot run {}: {error}. Check its name and PATH.",
                args.command[0].display()
            ),
        })?;
    let status = wait(child, signals).await?;
    server.drain(Signals::listen()?.stop()).await;
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(code
        .and_then(|code| u8::try_from(code).ok())
        .unwrap_or(1)
        .into())
}

fn command(words: &[OsString], inputs: &Inputs, proxy: &Listen) -> Command {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    for name in inputs.variables.keys() {
        if name.starts_with(VARIABLE_PREFIX) || SOURCE_VARIABLES.contains(&name.as_str()) {
            command.env_remove(name);
        }
    }
    command
        .env("SWIRLS_API_URL", format!("http://{proxy}/api"))
        .env("SWIRLS_API_KEY", PLACEHOLDER);
    // Clients differ in which spelling they read, so each keeps its own list or takes the other's.
    for spellings in [["NO_PROXY", "no_proxy"], ["no_proxy", "NO_PROXY"]] {
        let hosts = match inputs.variable(&spellings) {
            Some("*") => "*".to_owned(),
            Some(hosts) => format!("{hosts},{LOOPBACK_NAMES}"),
            None => LOOPBACK_NAMES.to_owned(),
        };
        command.env(spellings[0], hosts);
    }
    command
}

async fn wait(
    mut child: Child,
    mut signals: Vec<(Signal, unix::Signal)>,
) -> io::Result<ExitStatus> {
    loop {
        let arrivals = signals
            .iter_mut()
            .map(|(_, arrivals)| Box::pin(arrivals.recv()));
        let index = tokio::select! {
            status = child.wait() => return status,
            (_, index, _) = select_all(arrivals) => index,
        };
        let signal = signals[index].0;
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed()))
            && !terminal_sends(signal)
        {
            _ = kill_process(pid, signal);
        }
    }
}

/// A terminal sends these to its whole foreground group, and a second Ctrl-C often means "force".
fn terminal_sends(signal: Signal) -> bool {
    let foreground = || rustix::termios::tcgetpgrp(std::fs::File::open("/dev/tty").ok()?).ok();
    matches!(signal, Signal::INT | Signal::QUIT | Signal::WINCH) && foreground() == Some(getpgrp())
}
