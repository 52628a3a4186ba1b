//! Describes one run of the binary: its settings, arguments and directory.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, LazyLock};

use rustix::process::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::process::Command;

use super::process::{Output, Process, Proxy};
use super::store::{self, Store};

pub const BINARY: &str = env!("CARGO_BIN_EXE_swirls-proxy");

/// A URL that refuses connections. It stands wherever a default would lead off this machine.
pub const NOWHERE: Nowhere = Nowhere;

pub struct Nowhere;

impl fmt::Display for Nowhere {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // Bound for the whole run, so that the port is nobody else's, and never listening.
        static SOCKET: LazyLock<TcpSocket> = LazyLock::new(|| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
            socket
        });
        write!(f, "http://{}", SOCKET.local_addr().unwrap())
    }
}

#[derive(Clone)]
pub struct Launch {
    /// The working directory, shared by clones.
    pub dir: Arc<TempDir>,
    program: Vec<String>,
    args: Vec<String>,
    env: BTreeMap<String, String>,
    stdin: Vec<u8>,
    background: bool,
    in_memory: bool,
}

impl Default for Launch {
    /// An empty environment but for free ports, and an upstream and issuer that lead nowhere.
    fn default() -> Self {
        // Some tests hold more connections than the usual soft limit allows.
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        let _ = setrlimit(Resource::Nofile, files);

        let launch = Self {
            dir: Arc::new(TempDir::new().unwrap()),
            program: vec![BINARY.into()],
            args: Vec::new(),
            env: BTreeMap::new(),
            stdin: Vec::new(),
            background: false,
            in_memory: false,
        };
        launch
            .set("listen", "127.0.0.1:0")
            .set("admin.listen", "127.0.0.1:0")
            .set("upstream.url", NOWHERE)
            .set("exchange.issuer", NOWHERE)
            // Or an issuer such as idp.test would be asked for its keys.
            .set("users.verify", false)
    }
}

impl Launch {
    /// Sets a setting, such as `source.path`, through its variable. With `users.mode` comes
    /// `users.issuers = *`, unless the test names issuers.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        if key == "users.mode" {
            (self.env.entry(variable("users.issuers"))).or_insert("*".into());
        }
        self.env(&variable(key), value)
    }

    pub fn unset(mut self, key: &str) -> Self {
        self.env.remove(&variable(key));
        self
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.insert(name.into(), value.to_string());
        self
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|&arg| arg.into()));
        self
    }

    pub fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        self.stdin = input.as_ref().into();
        self
    }

    /// Gives the binary a process group of its own.
    pub fn in_background(mut self) -> Self {
        self.background = true;
        self
    }

    /// For a test of the ledger in memory itself, which a run against a store leaves as it is.
    pub fn in_memory(mut self) -> Self {
        self.in_memory = true;
        self
    }

    pub fn on_store(self, store: &Store) -> Self {
        self.set("ledger.url", format!("redis://{}", store.address))
            .set_file("ledger.key_file", store::KEY)
    }

    /// Has `sh` run `prelude` (a `ulimit`, a redirection) and then become the binary.
    pub fn after_shell(mut self, prelude: &str) -> Self {
        let script = format!("{prelude} && exec \"$0\" \"$@\"");
        self.program = vec!["/bin/sh".into(), "-c".into(), script, BINARY.into()];
        self
    }

    /// Writes a file in the working directory and sets `key` to its path.
    pub fn set_file(self, key: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.write(key, contents);
        self.set(key, path)
    }

    /// Creates or atomically replaces a file in the working directory. Returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let draft = self.path(&format!("{name}.draft"));
        fs::write(&draft, contents).unwrap();
        fs::rename(draft, self.path(name)).unwrap();
        self.path(name).display().to_string()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// For a test that arranges the standard streams itself.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program[0]);
        command.args(&self.program[1..]).args(&self.args);
        command.env_clear().envs(&self.env);
        command.current_dir(self.dir.path());
        command.stdin(Stdio::null()).kill_on_drop(true);
        if self.background {
            command.process_group(0);
        }
        command
    }

    pub fn spawn(&self) -> Process {
        let streams = TempDir::new().unwrap();
        let path = |name| streams.path().join(name);
        fs::write(path("stdin"), &self.stdin).unwrap();
        let mut command = self.command();
        command.stdin(File::open(path("stdin")).unwrap());
        command.stdout(File::create(path("stdout")).unwrap());
        command.stderr(File::create(path("stderr")).unwrap());
        Process::new(command.spawn().unwrap(), streams, self.dir.clone())
    }

    /// Runs a command that ends by itself.
    pub async fn run(&self) -> Output {
        self.spawn().exit().await
    }

    /// Starts the proxy and waits until it listens. In a run against a store, a proxy whose test
    /// chose no ledger gets a store of its own.
    pub async fn start(&self) -> Proxy {
        let has_ledger = self.in_memory || self.env.contains_key(&variable("ledger.url"));
        if has_ledger || store::program().is_none() {
            return Proxy::listening(self.spawn(), None).await;
        }
        let store = Store::start(&[]).await;
        Proxy::listening(self.clone().on_store(&store).spawn(), Some(store)).await
    }

    /// Starts the proxy and waits until it is ready.
    pub async fn ready(&self) -> Proxy {
        let proxy = self.start().await;
        proxy.until_ready().await;
        proxy
    }
}

fn variable(key: &str) -> String {
    format!("SWIRLS_PROXY_{}", key.replace('.', "__").to_uppercase())
}
