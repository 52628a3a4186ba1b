//! The sandbox's flags.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::config::forms::{self, duration};

#[derive(Clone, clap::Parser)]
pub struct Settings {
    /// Where to listen; port 0 takes a free one. Whoever can reach it can get a JWT for any name
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8694")]
    pub listen: SocketAddr,
    /// The origin that callers use, if it is another: a Service's name, a TLS terminator
    #[arg(long, value_name = "URL", value_parser = origin)]
    pub public_url: Option<String>,
    /// How long an access token lives
    #[arg(long, value_name = "DURATION", default_value = "15m", value_parser = lifetime::<1>)]
    pub token_lifetime: Duration,
    /// Write the workload's JWT to this file, and keep it fresh
    #[arg(long, value_name = "PATH")]
    pub jwt_file: Option<PathBuf>,
    /// How long a JWT lives, unless its request says otherwise
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = lifetime::<2>)]
    pub jwt_lifetime: Duration,
    /// The audience that a JWT must have to be exchanged
    #[arg(long, default_value = "swirls:aud:sandbox")]
    pub audience: String,
    /// The machine secret that the Clerk stand-in accepts
    #[arg(long, value_name = "SECRET", default_value = "ak_sandbox")]
    pub clerk_secret: String,
    /// The pause between two events of a chat reply
    #[arg(long, value_name = "DURATION", default_value = "50ms", value_parser = duration)]
    pub chat_interval: Duration,
}

fn origin(text: &str) -> Result<String, String> {
    let url = forms::origin(forms::url(text)?, "")?;
    Ok(url.origin().ascii_serialization())
}

/// `expires_in` and `exp` count whole seconds.
fn lifetime<const SHORTEST: u64>(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        life if life.subsec_nanos() == 0 && life.as_secs() >= SHORTEST => Ok(life),
        _ => Err(format!("expected whole seconds, {SHORTEST}s or more")),
    }
}
