//! A real Valkey or Redis, whose program `SWIRLS_TEST_STORE` names. `tests/ledger/run` sets it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command};

use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::server::reserve_port;
use super::wait::eventually;

/// For `ledger.key_file`.
pub const KEY: &str = "the-first-key-0123456789abcdefghijklmnop";

pub fn program() -> Option<OsString> {
    std::env::var_os("SWIRLS_TEST_STORE")
}

/// It is killed when dropped.
pub struct Store {
    pub address: SocketAddr,
    /// Holds its files, and the Unix socket `socket`.
    #[allow(dead_code, reason = "only tests/ledger looks there")]
    pub dir: TempDir,
    pub child: Child,
    _port: TcpSocket,
}

impl Store {
    /// `settings` are lines of its configuration, in which `PORT` stands for its port.
    pub async fn start(settings: &[&str]) -> Self {
        let (dir, port) = (TempDir::new().unwrap(), reserve_port());
        let address = port.local_addr().unwrap();
        let usual = [
            "bind 127.0.0.1",
            "port PORT",
            "unixsocket socket",
            "save ''",
        ];
        let lines = [&usual, settings].concat().into_iter();
        let lines = lines.map(|line| line.replace(" PORT", &format!(" {}", address.port())) + "\n");
        fs::write(dir.path().join("config"), String::from_iter(lines)).unwrap();
        Self {
            address,
            child: serve(&dir).await,
            dir,
            _port: port,
        }
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Starts the server on what `dir` holds, and waits until it has loaded that.
pub async fn serve(dir: &TempDir) -> Child {
    let program = program().expect(
        "SWIRLS_TEST_STORE must be the path of valkey-server or redis-server. tests/ledger/run sets it.",
    );
    let log = dir.path().join("log");
    let output = File::create(&log).unwrap();
    let mut command = Command::new(&program);
    command.arg("./config").current_dir(dir);
    command.stdout(output.try_clone().unwrap()).stderr(output);
    let spawned = command.spawn();
    let mut child = spawned.unwrap_or_else(|error| panic!("can't run {program:?}: {error}"));
    eventually("the store to start", async || {
        let has_ended = child.try_wait().unwrap().is_some();
        let log = fs::read_to_string(&log).unwrap();
        assert!(!has_ended, "the store exited: {log}");
        log.contains("Ready to accept connections")
    })
    .await;
    child
}
