//! `swirls-proxy sandbox`: a local identity provider, token endpoint and API.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::{Fatal, print};
use crate::sandbox::{DEFAULT_AUDIENCE, DEFAULT_CLERK_SECRET, Sandbox, Settings, WORKLOAD};
use crate::server::Signals;

/// Far above any test's needs, and far below where time arithmetic overflows.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 60 * 60);

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen; port 0 takes a free one. Whoever can reach it can get a JWT for any name
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8694")]
    listen: SocketAddr,

    /// The origin that callers use, if it is another: a Service's name, a TLS terminator
    #[arg(long, value_name = "URL", value_parser = origin)]
    public_url: Option<String>,

    /// How long an access token lives
    #[arg(long, value_name = "DURATION", default_value = "15m", value_parser = lifetime::<1>)]
    token_lifetime: Duration,

    /// Write the workload's JWT to this file, and keep it fresh
    #[arg(long, value_name = "PATH")]
    jwt_file: Option<PathBuf>,

    /// How long a JWT lives, unless its request says otherwise
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = lifetime::<2>)]
    jwt_lifetime: Duration,

    /// The audience that a JWT must have to be exchanged
    #[arg(long, default_value = DEFAULT_AUDIENCE)]
    audience: String,

    /// The machine secret that the Clerk stand-in accepts
    #[arg(long, value_name = "SECRET", default_value = DEFAULT_CLERK_SECRET)]
    clerk_secret: String,

    /// The pause between two events of a chat reply
    #[arg(long, value_name = "DURATION", default_value = "50ms", value_parser = duration)]
    chat_interval: Duration,
}

pub async fn run(args: Args) -> Result<ExitCode, Fatal> {
    let mut signals = Signals::listen()?;
    let sandbox = Sandbox::bind(Settings {
        listen: args.listen,
        public_url: args.public_url.clone(),
        audience: args.audience.clone(),
        token_lifetime: args.token_lifetime,
        jwt_lifetime: args.jwt_lifetime,
        jwt_file: args.jwt_file.clone(),
        clerk_secret: args.clerk_secret.clone(),
        chat_interval: args.chat_interval,
    })
    .await
    .map_err(Fatal::runtime)?;

    print(format_args!("Sandbox listening on {}", sandbox.url()));
    print(directions(&args, sandbox.url()));
    tokio::select! {
        error = sandbox.serve() => Err(Fatal::runtime(error)),
        _ = signals.stop() => Ok(ExitCode::SUCCESS),
    }
}

fn directions(args: &Args, local_url: &str) -> String {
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

fn origin(text: &str) -> Result<String, String> {
    match url::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err("expected an origin, such as http://sandbox.test.svc:8694".into()),
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = (text.parse().map(Duration::from_secs))
        .or_else(|_| humantime::parse_duration(text))
        .map_err(|_| "expected a duration such as 30s or 5m, or a number of seconds")?;
    if duration > LONGEST {
        return Err("the longest allowed is 365 days".into());
    }
    Ok(duration)
}

/// `expires_in` and `exp` count whole seconds.
fn lifetime<const SHORTEST: u64>(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        life if life.subsec_nanos() == 0 && life.as_secs() >= SHORTEST => Ok(life),
        _ => Err(format!("expected whole seconds, {SHORTEST}s or more")),
    }
}
