//! Asks a running proxy's admin port. It reads `admin.listen` and no other setting.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::output::Fatal;
use crate::base::text;
use crate::config::{self, AdminSettings, Inputs, Listen};
use crate::wire::net::Socket;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REPLY_BYTES: u64 = 4 * 1024 * 1024;

/// The body of a 200.
pub async fn ask(inputs: &Inputs, path: &str) -> Result<String, Fatal> {
    let admin = config::load_table::<AdminSettings>("admin", inputs)?.listen;
    let admin = admin.ok_or_else(|| {
        Fatal::settings("admin.listen is off, so there is no port to ask. Give it an address.")
    })?;
    let timed = async { tokio::time::timeout(TIMEOUT, get(&admin, path)).await? };
    let reply = timed.await.map_err(|error| {
        let fix = "Check that the proxy runs, with the same admin.listen";
        Fatal::runtime(format!(
            "No answer from the admin port at {admin}: {error}. {fix}."
        ))
    })?;
    let (head, body) = (reply.split_once("\r\n\r\n")).unwrap_or(("", "the answer is not HTTP"));
    match head.split(' ').nth(1) {
        Some("200") => Ok(body.to_owned()),
        _ => Err(Fatal::runtime(one_line(body))),
    }
}

pub fn one_line(body: &str) -> String {
    let lines: Vec<_> = body.lines().take(10).map(text::printable).collect();
    lines.join(" ")
}

async fn get(admin: &Listen, path: &str) -> io::Result<String> {
    let at_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let mut socket: Socket = match admin {
        Listen::Unix(path) => Box::new(UnixStream::connect(path).await?),
        Listen::Localhost(port) => Box::new(TcpStream::connect(at_loopback(*port)).await?),
        Listen::Ip(any) if any.ip().is_unspecified() => {
            let addresses = [at_loopback(any.port()), *any];
            Box::new(TcpStream::connect(&addresses[..]).await?)
        }
        Listen::Ip(address) => Box::new(TcpStream::connect(address).await?),
    };
    let request = format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n");
    socket.write_all(request.as_bytes()).await?;
    let mut reply = Vec::new();
    socket.take(MAX_REPLY_BYTES).read_to_end(&mut reply).await?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}
