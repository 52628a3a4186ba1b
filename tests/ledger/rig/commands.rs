//! What a test does to the store, over its Unix socket.

use std::collections::BTreeMap;

use redis::{FromRedisValue, InfoDict, ToRedisArgs};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::eventually;
use crate::support::store::{Store, serve};

/// One value in the store: a string, or a field of a hash.
#[derive(Clone)]
pub struct Cell {
    pub key: Vec<u8>,
    pub field: Option<Vec<u8>>,
    pub value: Vec<u8>,
}

impl Store {
    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, command: &str, arguments: impl ToRedisArgs) -> T {
        let socket = self.dir.path().join("socket");
        let client = redis::Client::open(format!("unix://{}", socket.display())).unwrap();
        let mut request = redis::Cmd::new();
        request.arg(Vec::from_iter(command.split(' ')));
        let answer = (request.arg(arguments)).query(&mut client.get_connection().unwrap());
        answer.unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        self.ask(command, None::<u8>)
    }

    pub fn info(&self, field: &str) -> String {
        let info: InfoDict = self.ask("INFO", "everything");
        info.get(field).unwrap_or_default()
    }

    pub fn setting(&self, name: &str) -> String {
        self.ask::<(String, String)>("CONFIG GET", name).1
    }

    /// How often each command has run, but those that only ask after the store's health.
    pub fn work_done(&self) -> BTreeMap<String, String> {
        let stats: String = self.ask("INFO", "commandstats");
        let lines = stats.lines().filter_map(|line| line.split_once(':'));
        let mut counts = BTreeMap::from_iter(lines.map(|(name, of)| (name.into(), of.into())));
        for idle in ["cmdstat_ping", "cmdstat_info", "cmdstat_client|setinfo"] {
            counts.remove(idle);
        }
        counts
    }

    pub fn keys(&self) -> Vec<Vec<u8>> {
        self.ask("KEYS", "*")
    }

    pub fn cells(&self) -> Vec<Cell> {
        let of_key = |key: Vec<u8>| {
            let values: Vec<(_, Vec<u8>)> = match &*self.ask::<String>("TYPE", &key) {
                "string" => vec![(None, self.ask("GET", &key))],
                "hash" => self.ask("HGETALL", &key),
                _ => Vec::new(),
            };
            values.into_iter().map(move |(field, value)| Cell {
                key: key.clone(),
                field,
                value,
            })
        };
        self.keys().into_iter().flat_map(of_key).collect()
    }

    pub fn write(&self, Cell { key, field, .. }: &Cell, value: &[u8]) {
        match field {
            Some(field) => self.ask("HSET", (key, field, value)),
            None => self.ask("SET", (key, value, "KEEPTTL")),
        }
    }

    /// Afterwards the store holds what it held before.
    pub async fn undoing<T>(&self, experiment: impl Future<Output = T>) -> T {
        let dump = |key: Vec<u8>| {
            let life = self.ask::<i64>("PTTL", &key).max(0);
            (self.ask::<Vec<u8>>("DUMP", &key), life, key)
        };
        let saved = Vec::from_iter(self.keys().into_iter().map(dump));
        let outcome = experiment.await;
        self.run("FLUSHDB");
        for (value, life, key) in saved {
            self.ask::<()>("RESTORE", (key, life, value, "REPLACE"));
        }
        outcome
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// After `kill`, on the same port and files.
    pub async fn start_again(&mut self) {
        self.child = serve(&self.dir).await;
    }

    pub async fn replica(&self, settings: &[&str]) -> Self {
        self.run("CONFIG SET repl-diskless-sync-delay 0");
        let primary = format!("replicaof 127.0.0.1 {}", self.address.port());
        let replica = Self::start(&[settings, &[&primary]].concat()).await;
        replica.catch_up_with(self).await;
        replica
    }

    pub async fn catch_up_with(&self, primary: &Self) {
        eventually("the replica to catch up", async || {
            self.info("master_link_status") == "up"
                && self.info("master_repl_offset") == primary.info("master_repl_offset")
        })
        .await;
    }
}
