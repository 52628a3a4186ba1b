//! The one connection to Valkey or Redis. No command is ever sent twice.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, InfoDict, RedisError, RedisResult, Script, Value};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::records::Keys;
use super::step::{SCRIPT, Step, Steps};
use crate::base::key::Key;
use crate::base::problem::{Code, Problem};
use crate::base::{files, text};
use crate::config::{LedgerSettings, Settings, StoreUrl};
use crate::ledger::operations::StoreStatus;
use crate::telemetry::Metrics;
use crate::wire::net::{Net, Wish};

/// For an operation, with any connecting. A call must have its answer within two seconds.
const PATIENCE: Duration = Duration::from_millis(1500);
/// After a connection fails, calls are refused at once for this long.
const PAUSE: Duration = Duration::from_millis(200);
/// So that the proxy follows a change of the store's address or settings.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A full store still does much, which must not hide that it is full.
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(10);

/// A full store refuses the second before it has done anything.
static SCRIPTS: LazyLock<[Script; 2]> = LazyLock::new(|| {
    ["#!lua flags=allow-oom", "#!lua"].map(|flags| Script::new(&format!("{flags}\n{SCRIPT}")))
});

pub struct Store {
    url: StoreUrl,
    settings: LedgerSettings,
    key_fingerprints: Vec<String>,
    /// Of every key. With the upstream in it, staging never spends or signs out for production.
    prefix: String,
    net: Net,
    metrics: Arc<Metrics>,
    connection: tokio::sync::Mutex<Option<Arc<Connection>>>,
    health: Mutex<Health>,
}

struct Connection {
    commands: MultiplexedConnection,
    driver: AbortOnDropHandle<()>,
    /// It names the store's process.
    run_id: String,
    is_logged: bool,
    opened: Instant,
}

#[derive(Default)]
struct Health {
    /// With when that was found.
    down: Option<(Instant, Problem)>,
    refusal: Option<(Instant, Problem)>,
    survives_restart: Option<bool>,
    eviction: Option<String>,
}

impl Store {
    pub fn new(
        url: StoreUrl,
        keys: &Keys,
        settings: &Settings,
        net: Net,
        metrics: Arc<Metrics>,
    ) -> Self {
        let upstream = Key::of([settings.upstream.url.as_str().as_bytes()]).to_string();
        Self {
            url,
            settings: settings.ledger.clone(),
            key_fingerprints: keys.fingerprints(),
            prefix: format!("{}:{upstream:.8}", settings.ledger.name),
            net,
            metrics,
            connection: Default::default(),
            health: Mutex::default(),
        }
    }

    /// The outer error is the connection's, and the inner one that of this step alone.
    async fn send(&self, step: Option<&Step<'_>>) -> Result<RedisResult<Value>, Problem> {
        let deadline = Instant::now() + PATIENCE;
        let late = || self.unusable("did not answer in time", "Check that it is up");
        let connection = timeout_at(deadline, self.connection()).await;
        let connection = connection.map_err(|_| late())??;
        let problem = match timeout_at(deadline, connection.send(&self.prefix, step)).await {
            // A replica, as after a failover: the next connection may reach the primary.
            Ok(Err(error)) if matches!(error.code(), None | Some("READONLY" | "NOAUTH")) => {
                self.problem(&error)
            }
            Ok(answer) => return Ok(answer),
            Err(_) => late(),
        };
        connection.driver.abort();
        Err(problem)
    }

    async fn connection(&self) -> Result<Arc<Connection>, Problem> {
        let mut kept = self.connection.lock().await;
        if let Some((since, problem)) = &self.health.lock().down
            && since.elapsed() < PAUSE
        {
            return Err(problem.clone());
        }
        let is_fit =
            |kept: &Arc<Connection>| !kept.driver.is_finished() && kept.opened.elapsed() < MAX_AGE;
        let connection = match kept.take().filter(is_fit) {
            Some(connection) => connection,
            None => Box::pin(self.connect()).await?.into(),
        };
        Ok(kept.insert(connection).clone())
    }

    async fn connect(&self) -> Result<Connection, Problem> {
        let dialled = self.net.dial(&self.url.origin, Wish::Store, PATIENCE).await;
        let server = format!("the ledger's store at {}", self.url.address);
        let unreachable = Code::LedgerUnavailable;
        let socket = dialled.map_err(|error| error.problem(unreachable, &server, "ledger.url"))?;
        let mut account = self.url.account.clone();
        if let Some(path) = &self.settings.password_file {
            let password = files::read_secret(path, Instant::now() + PATIENCE / 2).await;
            account = account.set_password(password.map_err(no_password)?.expose());
        }
        let failed = |error| self.problem(&error);
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let connected = MultiplexedConnection::new_with_config(&account, socket.socket, config);
        let (mut commands, driver) = connected.await.map_err(failed)?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        let info = redis::cmd("INFO").query_async(&mut commands).await;
        let info: InfoDict = info.map_err(failed)?;
        let field = |name| info.get::<String>(name).unwrap_or_default();
        let major = field("redis_version").split('.').next().map(str::parse);
        // While it loads, it does not yet say that it keeps a log.
        if field("loading") == "1" {
            return Err(self.unusable("is still loading its data", "Try again shortly"));
        } else if field("role") != "master" || field("cluster_enabled") == "1" {
            let fix = "Set ledger.url to one primary, with no Cluster";
            return Err(self.unusable("is a replica, or part of a Cluster", fix));
        } else if !matches!(major, Some(Ok(7_u32..))) || field("run_id").is_empty() {
            let fix = "Use Valkey, or Redis 7 or later";
            return Err(self.unusable("is too old, or gives no run_id", fix));
        }
        let (is_logged, mut health) = (field("aof_enabled") == "1", self.health.lock());
        health.survives_restart = Some(is_logged);
        health.eviction = Some(field("maxmemory_policy")).filter(|policy| policy != "noeviction");
        Ok(Connection {
            commands,
            driver,
            run_id: field("run_id"),
            is_logged,
            opened: Instant::now(),
        })
    }

    fn unusable(&self, what: &str, fix: &str) -> Problem {
        let cause = format!("The ledger's store at {} {what}", self.url.address);
        Code::LedgerUnavailable.because(cause, fix)
    }

    /// It keeps none of the store's own words, which can quote a command and so the password.
    fn problem(&self, error: &RedisError) -> Problem {
        const CHECK_ACCOUNT: &str = "Check ledger.password_file, and the user name in ledger.url";
        let (what, fix) = match error.code() {
            _ if error.kind() == redis::ErrorKind::AuthenticationFailed => {
                ("refused the password".into(), CHECK_ACCOUNT)
            }
            Some("NOAUTH") => ("asks for a password".into(), CHECK_ACCOUNT),
            Some("OOM") => ("is full".into(), "Raise its maxmemory, or revoke grants"),
            Some(code) => (
                format!("answered {}", text::quote(code)),
                "Check its log, the database in ledger.url, and what its user may do",
            ),
            None => (
                format!("gave no usable answer ({})", error.category()),
                "Check that it is up, and the scheme and port in ledger.url",
            ),
        };
        self.unusable(&what, fix)
    }
}

impl Connection {
    async fn send(&self, prefix: &str, step: Option<&Step<'_>>) -> RedisResult<Value> {
        let mut commands = self.commands.clone();
        let Some(step) = step else {
            return redis::cmd("PING").query_async(&mut commands).await;
        };
        let arguments = (
            prefix,
            &self.run_id,
            self.is_logged,
            step.operation,
            &step.given,
        );
        let script = SCRIPTS[usize::from(step.grows)].arg(arguments);
        script.invoke_async(&mut commands).await
    }
}

#[async_trait]
impl Steps for Store {
    async fn take(&self, step: Option<&Step<'_>>) -> Result<Value, Problem> {
        let began = Instant::now();
        let (answer, mut health) = (self.send(step).await, self.health.lock());
        match (&answer, &health.down) {
            (Err(_), Some((since, _))) if since.elapsed() < PAUSE => {}
            (Err(problem), down) => {
                if down.is_none() {
                    tracing::warn!(code = problem.code.name(), "{problem}");
                }
                health.down = Some((Instant::now(), problem.clone()));
            }
            (Ok(_), _) => health.down = None,
        }
        let answer = answer.and_then(|answer| {
            answer.map_err(|error| {
                let problem = self.problem(&error);
                health.refusal = Some((Instant::now(), problem.clone()));
                problem
            })
        });
        if step.is_some() {
            let result = [if answer.is_ok() { "ok" } else { "error" }];
            (self.metrics.ledger_operations.with_label_values(&result)).inc();
            (self.metrics.ledger_duration).observe(began.elapsed().as_secs_f64());
        }
        answer
    }

    fn status(&self) -> StoreStatus {
        let health = self.health.lock();
        let refusal =
            (health.refusal.as_ref()).filter(|(since, _)| since.elapsed() < REFUSAL_SHOWN_FOR);
        StoreStatus {
            address: self.url.address.clone(),
            name: self.settings.name.clone(),
            keys: self.key_fingerprints.clone(),
            survives_restart: health.survives_restart,
            eviction: health.eviction.clone(),
            error: (health.down.as_ref().or(refusal)).map(|(_, problem)| problem.to_string()),
        }
    }
}

fn no_password(error: std::io::Error) -> Problem {
    let cause = format!("Cannot read ledger.password_file: {error}");
    Code::LedgerUnavailable.because(cause, "Check that the proxy's user can read the file")
}
