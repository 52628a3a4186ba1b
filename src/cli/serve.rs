//! `swirls-proxy serve`

use rustix::process::Signal;

use super::output::{Exit, Fatal, SUCCESS};
use crate::config::Inputs;
use crate::server::{self, Server, Setup, Signals};
use crate::telemetry::logs::Logs;

pub async fn run(inputs: Inputs) -> Exit {
    let setup = Setup::load(&inputs)?;
    let _logs = Logs::start(&setup.settings.log, &setup.recorders.metrics)?;
    let mut signals = Signals::listen()?;
    let mut hangups = Signals::of([Signal::HUP])?;
    // What log rotation, timers and limits on CPU time or file size send would end the process.
    Signals::of([Signal::USR1, Signal::USR2, Signal::ALARM])?;
    Signals::of([Signal::XCPU, Signal::XFSZ])?;
    server::raise_descriptor_limit();
    let mut server = Server::start(setup)?;
    let hangup = server.hangup.clone();
    tokio::spawn(async move {
        loop {
            hangups.next().await;
            hangup.notify_one();
        }
    });
    tokio::select! {
        _ = signals.next() => {}
        () = server.broken() => {
            return Err(Fatal::runtime("An internal task failed. Restart, and report this as a bug."));
        }
    }
    // A second signal means that someone is tired of waiting.
    server.drain(signals.next()).await;
    SUCCESS
}
