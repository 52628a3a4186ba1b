//! `swirls-proxy probe`: for images with no shell.

use std::time::{Duration, Instant};

use super::admin_port;
use super::output::{Exit, Fatal, SUCCESS, print};
use crate::config::Inputs;

const LONGEST_WAIT: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// Whether the proxy listens, a call would get a token, or the process works
    #[arg(value_parser = ["startup", "ready", "live"])]
    check: String,
    /// Ask until it passes, for up to a minute
    #[arg(long)]
    wait: bool,
}

pub async fn run(inputs: Inputs, args: Args) -> Exit {
    let (path, started) = (format!("/{}z", args.check), Instant::now());
    loop {
        match admin_port::ask(&inputs, &path).await {
            // Waiting mends no setting.
            Err(Fatal(1, _)) if args.wait && started.elapsed() < LONGEST_WAIT => {}
            answer => break print(admin_port::one_line(&answer?)),
        }
        tokio::time::sleep(PAUSE).await;
    }
    SUCCESS
}
