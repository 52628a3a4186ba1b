//! `swirls-proxy sandbox`: a local identity provider, token endpoint and API.

use super::output::{Exit, Fatal, SUCCESS, print};
use crate::sandbox::{Sandbox, Settings, WORKLOAD};
use crate::server::Signals;

pub async fn run(args: Settings) -> Exit {
    let mut signals = Signals::listen()?;
    let (sandbox, serving) = Sandbox::bind(args.clone()).await.map_err(Fatal::runtime)?;
    print(format!("Sandbox listening on {}", sandbox.url));
    print(directions(&args, &sandbox.url));
    tokio::select! {
        error = serving => Err(Fatal::runtime(error)),
        _ = signals.next() => SUCCESS,
    }
}

fn directions(args: &Settings, local_url: &str) -> String {
    let url = args.public_url.as_deref().unwrap_or(local_url);
    let source = match &args.jwt_file {
        Some(path) => format!("--source-path {}", quoted(&path.to_string_lossy())),
        None => format!("--source-url '{url}/idp/token?sub={WORKLOAD}'"),
    };
    // A URL that isn't the listening address is seldom loopback, where plain HTTP is allowed.
    let insecure = match &args.public_url {
        Some(url) if url.starts_with("http:") => " --set allow_insecure=true",
        _ => "",
    };
    format!(
        "
Point the proxy at it:
  swirls-proxy --upstream {url} --issuer {url} {source}{insecure}
For users and grants, add:
  --users-mode required --set users.issuers={url}/idp

The audience:   {audience}
A user's JWT:   curl '{url}/idp/token?sub=alice'
Who did what:   curl {url}/sandbox/trail
Revoke tokens:  curl -X POST {url}/sandbox/revoke",
        audience = args.audience,
    )
}

/// As one word for a shell.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
