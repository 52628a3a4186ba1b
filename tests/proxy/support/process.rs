//! The running binary. It is killed when dropped, and shows its log if the test failed.

use std::ops::Deref;
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Child;

use super::client::Client;
use super::store::Store;
use super::wait::{eventually, within};

#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended the process.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub struct Process {
    child: Child,
    streams: TempDir,
    _working_dir: Arc<TempDir>,
}

impl Process {
    pub(super) fn new(child: Child, streams: TempDir, working_dir: Arc<TempDir>) -> Self {
        Self {
            child,
            streams,
            _working_dir: working_dir,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id().expect("the process has ended")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exit(&mut self) -> Output {
        let status = within("the process to exit", self.child.wait()).await;
        Output {
            code: status.unwrap().code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// The JSON lines on stderr so far.
    pub fn logs(&self) -> Vec<Value> {
        let stderr = self.stderr();
        stderr.lines().flat_map(serde_json::from_str).collect()
    }

    fn read(&self, stream: &str) -> String {
        let bytes = std::fs::read(self.streams.path().join(stream)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let stderr = self.stderr();
            let lines: Vec<_> = stderr.lines().collect();
            let tail = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("--- the end of the binary's stderr ---\n{tail}");
        }
    }
}

/// A listening proxy. It derefs to a client of its main port.
pub struct Proxy {
    pub process: Process,
    pub client: Client,
    pub admin: Client,
    _store: Option<Store>,
}

impl Proxy {
    /// Learns the ports from the log, which must be JSON at level info or finer.
    pub(super) async fn listening(mut process: Process, store: Option<Store>) -> Self {
        let mut line = None;
        eventually("the proxy to listen", async || {
            assert!(process.is_running(), "the proxy exited");
            line = process
                .logs()
                .into_iter()
                .find(|line| line["message"] == "listening");
            line.is_some()
        })
        .await;
        let line = line.unwrap();
        Self {
            process,
            client: Client::new(line["proxy"].as_str().unwrap()),
            admin: Client::new(line["admin"].as_str().unwrap()),
            _store: store,
        }
    }

    pub async fn is_ready(&self) -> bool {
        self.admin.get("/readyz").await.status == 200
    }

    pub async fn until_ready(&self) {
        eventually("the proxy to be ready", async || self.is_ready().await).await;
    }

    pub async fn status(&self) -> Value {
        self.admin.get("/status").await.assert_status(200).json()
    }

    /// The sum of the series `swirls_proxy_<name>` that have these labels; 0 if there is none.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let page = self.admin.get("/metrics").await.assert_status(200).text();
        let name = format!("swirls_proxy_{name}");
        page.lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&name))
            .filter(|line| {
                labels
                    .iter()
                    .all(|(key, value)| line.contains(&format!("{key}=\"{value}\"")))
            })
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub async fn until_metric(&self, name: &str, labels: &[(&str, &str)], value: f64) {
        let what = format!("{name} {labels:?} to be {value}");
        eventually(&what, async || self.metric(name, labels).await == value).await;
    }

    /// Sends SIGTERM and waits for the exit, after which the output is complete.
    pub async fn stop(&mut self) -> Output {
        self.process.signal(Signal::TERM);
        self.process.exit().await
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
