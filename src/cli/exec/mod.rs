//! `swirls-proxy exec -- CMD…`

mod environment;
mod signals;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use tokio::process::Command;
use tokio::time::timeout;
use tracing::level_filters::LevelFilter;

use super::output::{Exit, Fatal};
use crate::base::platform;
use crate::config::{Inputs, Listen};
use crate::identity::Workload;
use crate::server::{Server, Setup, Signals};
use crate::telemetry::logs::Logs;

const FIRST_TOKEN_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The command and its arguments. It gets SWIRLS_API_URL and SWIRLS_API_KEY
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub async fn run(inputs: Inputs, args: Args) -> Exit {
    // Elsewhere the two may be meant for `serve`, but a flag here can only be a mistake.
    let is_port = |key: &str| key.trim().to_lowercase().ends_with("listen");
    if let Some(flag) = (inputs.flags.iter()).find(|flag| is_port(&flag.key) && flag.value != "off")
    {
        let why = "exec takes a free port and has no admin port. Leave the flag out";
        return Err(Fatal::settings(format!("{}: {why}.", flag.name)));
    }
    let mut setup = Setup::load(&inputs)?;
    let settings = &mut setup.settings;
    settings.listen.value = Listen::Localhost(0);
    settings.admin.listen = None;
    settings.drain_delay = Duration::ZERO;
    if settings.log.level.place.is_default() {
        // Stderr is the command's too.
        settings.log.level.value = LevelFilter::WARN;
    }
    let logs = Logs::start(&settings.log, &setup.recorders.metrics)?;
    platform::prepare_for_command()?;

    let forwarded = signals::to_forward()?;
    let source = setup.source.as_ref().map(|source| source.describe());
    let mut server = Server::start(setup)?;
    let mut command = Command::new(&args.command[0]);
    environment::prepare(command.args(&args.command[1..]), &inputs, &server.address);
    let child = command.spawn();
    let child = child.map_err(|error| cannot_run(&args.command[0], &error))?;
    let workload = server.proxy.callers.workload.clone();
    let first_token = tokio::spawn(await_first_attempt(workload.zip(source)));
    let exit = signals::forward_until_exit(forwarded, child);
    let (status, is_broken) = supervise(exit, server.broken()).await?;
    if !is_broken {
        let mut signals = Signals::listen()?;
        // A short command would otherwise end before a source that can't work is reported.
        if status.signal().is_none() {
            _ = first_token.await;
        }
        server.drain(signals.next()).await;
    }
    drop(logs);
    Ok(signals::pass_on(status))
}

/// An attempt that fails is logged by the renewal itself. This speaks for one that hangs.
async fn await_first_attempt(workload: Option<(Arc<Workload>, String)>) {
    if let Some((workload, source)) = workload
        && timeout(FIRST_TOKEN_PATIENCE, workload.token())
            .await
            .is_err()
    {
        tracing::warn!(
            "The command has no token yet: {source} or the token endpoint is slow to answer. \
             If that lasts, run `swirls-proxy doctor`."
        );
    }
}

/// The command's status, and whether the proxy broke while it ran.
async fn supervise(
    exit: impl Future<Output = io::Result<ExitStatus>>,
    broken: impl Future<Output = ()>,
) -> io::Result<(ExitStatus, bool)> {
    let mut exit = pin!(exit);
    tokio::select! {
        status = &mut exit => return Ok((status?, false)),
        () = broken => {}
    }
    tracing::error!(
        "An internal task failed, so the command's calls to Swirls may fail too. Run it again, \
         and report this as a bug."
    );
    // It is left to finish, since only it knows how to stop safely.
    let status = Some(exit.await?).filter(|status| !status.success());
    Ok((status.unwrap_or(ExitStatus::from_raw(1 << 8)), true))
}

/// With the exit statuses that a shell has.
fn cannot_run(program: &OsString, error: &io::Error) -> Fatal {
    let (status, fix) = match error.kind() {
        ErrorKind::NotFound => (127, "Check its name and PATH"),
        _ => (126, "Check that it is a program that this user may execute"),
    };
    let message = format!("Cannot run {}: {error}. {fix}.", program.display());
    Fatal(status, message)
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_command_whose_proxy_died_runs_to_its_end_but_never_succeeds() {
        for (own, expected) in [(0, 1), (7, 7)] {
            let exit = async {
                tokio::time::sleep(Duration::from_secs(1)).await;
                Ok(ExitStatus::from_raw(own << 8))
            };
            let (status, is_broken) = supervise(exit, ready(())).await.unwrap();
            assert_eq!((status.code(), is_broken), (Some(expected), true));
        }
        let outcome = supervise(ready(Ok(ExitStatus::default())), pending()).await;
        assert_eq!(outcome.unwrap(), (ExitStatus::default(), false));
    }
}
