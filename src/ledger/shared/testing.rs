//! A real store on the paused clock, for the simulations.

use std::process::{Child, Command, Stdio};
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::{Connection, Script, Value};
use tempfile::TempDir;

use super::Shared;
use super::records::Keys;
use super::step::{SCRIPT, Step, Steps};
use crate::base::clock;
use crate::base::problem::Problem;
use crate::ledger::operations::StoreStatus;

/// It blocks, since tokio would move its clock on while it waited for an answer.
struct OwnStore {
    connection: Mutex<Connection>,
    script: Script,
    server: Child,
    _folder: TempDir,
}

pub fn on_own_store() -> Shared {
    let program = std::env::var("SWIRLS_TEST_STORE").expect("SWIRLS_TEST_STORE names a server");
    let folder = TempDir::new().unwrap();
    let (socket, key_file) = (folder.path().join("socket"), folder.path().join("key"));
    let mut server = Command::new(program);
    server.args(["--port", "0", "--save", "", "--unixsocket"]);
    let server = server.arg(&socket).stdout(Stdio::null()).spawn().unwrap();
    let client = redis::Client::open(format!("unix://{}", socket.display())).unwrap();
    let connection = (0..2000).find_map(|_| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        client.get_connection().ok()
    });
    std::fs::write(&key_file, "k".repeat(32)).unwrap();
    let settings = [
        ("ledger.url", "redis://localhost:1"),
        ("ledger.key_file", key_file.to_str().unwrap()),
    ];
    let settings = crate::config::tests::load(&settings).unwrap().settings;
    let (keys, clock) = (
        Keys::load(&settings).unwrap().unwrap(),
        "redis.call('TIME')",
    );
    assert!(SCRIPT.contains(clock));
    let store = OwnStore {
        connection: connection.expect("the store starts").into(),
        script: Script::new(&SCRIPT.replace(clock, "{ 0, ARGV[6] }")),
        server,
        _folder: folder,
    };
    Shared::new(Box::new(store), keys, &settings)
}

#[async_trait]
impl Steps for OwnStore {
    async fn take(&self, step: Option<&Step<'_>>) -> Result<Value, Problem> {
        let Step {
            operation, given, ..
        } = step.unwrap();
        let now = clock::wall().duration_since(UNIX_EPOCH).unwrap();
        let arguments = ("test", "run", 1, operation, given, now.as_micros() as u64);
        let answer = (self.script.arg(arguments)).invoke(&mut *self.connection.lock());
        Ok(answer.unwrap())
    }

    fn status(&self) -> StoreStatus {
        unreachable!("no simulation asks")
    }
}

impl Drop for OwnStore {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}
