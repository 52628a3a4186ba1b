//! `swirls-proxy demo`: starts the real proxy in front of the sandbox, and runs the tour.

mod calls;
mod tour;

use std::os::fd::AsRawFd;
use std::time::Duration;

use clap::Parser;
use tokio::io::BufReader;
use tokio::net::unix::pipe::Receiver;
use tokio::time::timeout;

use calls::{Calls, show_receipt};

use super::output::{Exit, Fatal, SUCCESS, print};
use crate::config::Inputs;
use crate::sandbox::{Error, Sandbox, Settings};
use crate::server::{Server, Setup, Signals};

/// The tour takes under a second. This only keeps a broken one from hanging.
const DEADLINE: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct Args {
    /// Stay up afterwards, and print curl lines to try
    #[arg(long)]
    keep: bool,
}

pub async fn run(args: Args) -> Exit {
    let settings = Settings::parse_from(["sandbox", "--listen", "127.0.0.1:0"]);
    let (sandbox, serving) = Sandbox::bind(settings).await.map_err(Fatal::runtime)?;
    // The trail comes back through a pipe, so that the demo needs no file.
    let (reader, writer) = std::io::pipe()?;
    let mut receipts = BufReader::new(Receiver::from_owned_fd(reader.into())?);
    let pipe = format!("/dev/fd/{}", writer.as_raw_fd());
    let setup = Setup::load(&proxy_inputs(&sandbox.url, &pipe))?;
    let http = setup.net.client.clone();
    let server = Server::start(setup)?;
    let calls = Calls {
        http,
        proxy: format!("http://{}", server.address),
        sandbox,
    };
    let show = async {
        let tour = async { timeout(DEADLINE, tour::walk(&calls, &mut receipts)).await? };
        tour.await.map_err(went_wrong)?;
        if !args.keep {
            print("\nNext: `swirls-proxy demo --keep` to try your own calls, or docs/agents.md.");
            return SUCCESS;
        }
        let mut signals = Signals::listen()?;
        print(invitation(&calls.proxy, &calls.sandbox.url));
        loop {
            tokio::select! {
                _ = signals.next() => return SUCCESS,
                row = show_receipt(&mut receipts) => drop(row.map_err(went_wrong)?),
            }
        }
    };
    tokio::select! {
        error = serving => Err(Fatal::runtime(error)),
        outcome = show => outcome,
    }
}

/// Holds no variables, so the user's own settings and egress proxy play no part.
fn proxy_inputs(sandbox: &str, audit: &str) -> Inputs {
    let settings = [
        ("listen", "127.0.0.1:0"),
        ("admin.listen", "127.0.0.1:0"),
        ("upstream.url", sandbox),
        ("exchange.issuer", sandbox),
        ("source.url", &format!("{sandbox}/idp/token")),
        ("users.mode", "optional"),
        ("users.issuers", &format!("{sandbox}/idp")),
        ("policy.allow", &serde_json::json!(tour::POLICY).to_string()),
        ("audit.output", audit),
    ];
    let mut inputs = Inputs::default();
    for (key, value) in settings {
        inputs.set("--set", key, value);
    }
    inputs
}

fn invitation(proxy: &str, sandbox: &str) -> String {
    format!(
        r#"
Call as the workload, then as a user, and get a handle for that user:

   curl -X POST {proxy}/api/rpc/projects/listProjects
   JWT=$(curl -s '{sandbox}/idp/token?sub=carol')
   curl -X POST {proxy}/api/rpc/projects/listProjects -H "Authorization: Bearer $JWT"
   curl {proxy}/.swirls-proxy/token -d "subject_token=$JWT" -d 'allow=projects.*' \
     -d grant_type=urn:ietf:params:oauth:grant-type:token-exchange \
     -d subject_token_type=urn:ietf:params:oauth:token-type:jwt

Each call's receipt appears here. Press Ctrl-C to stop.
"#
    )
}

fn went_wrong(cause: Error) -> Fatal {
    Fatal::runtime(format!("The demo went wrong: {cause}."))
}
