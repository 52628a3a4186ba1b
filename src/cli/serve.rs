//! `swirls-proxy serve`

use super::output::{Exit, Fatal, SUCCESS};
use crate::config::Inputs;
use crate::server::{self, Server, Setup, Signals};
use crate::telemetry::logs::Logs;

pub async fn run(inputs: Inputs) -> Exit {
    let setup = Setup::load(&inputs)?;
    let _logs = Logs::start(&setup.settings.log, &setup.metrics)?;
    let mut signals = Signals::listen()?;
    let hangups = server::survive_stray_signals()?;
    server::raise_descriptor_limit();
    let mut server = Server::start(setup)?;
    tokio::spawn(server::forward_hangups(hangups, server.hangup.clone()));
    tokio::select! {
        () = signals.stop() => {}
        () = server.broken() => {
            return Err(Fatal::runtime("An internal task failed. Restart, and report this as a bug."));
        }
    }
    // A second signal means that someone is tired of waiting.
    server.drain(signals.stop()).await;
    SUCCESS
}
