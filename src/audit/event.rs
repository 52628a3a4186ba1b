//! What the lines of the trail hold. A field of the first release is null if it is unknown, and a
//! later one is left out.

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// The `arguments` of a call to `/mcp`.
pub static MCP_FIELDS: LazyLock<Vec<String>> =
    LazyLock::new(|| vec!["method".to_owned(), "params.name".to_owned()]);

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event<'a> {
    Exchange {
        time: Time,
        exchange_id: Id,
        identity: &'static str,
        subject: Option<&'a str>,
        issuer: Option<&'a str>,
        jti: Option<&'a str>,
        result: &'static str,
    },
    Probe {
        time: Time,
        exchange_id: Id,
        subject: Option<&'a str>,
        method: &'static str,
        path: &'static str,
        status: Option<u16>,
    },
    Grant(GrantLine<'a>),
    Policy {
        time: Time,
        layers: Vec<LayerInForce<'a>>,
        stopped: Option<&'a str>,
        broken: &'a [String],
    },
}

#[derive(Serialize)]
#[serde(tag = "event", rename = "request")]
pub struct CallLine<'a> {
    pub time: Time,
    pub request_id: Id,
    pub exchange_id: Option<Id>,
    pub subject: Option<&'a str>,
    pub method: Option<&'a str>,
    pub path: Option<&'a str>,
    pub status: u16,
    pub decision: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<&'static str>,
    pub duration_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub websocket: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant_id: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub would_deny: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub layer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arguments: Option<Fields<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub results: Option<Fields<'a>>,
}

#[derive(Serialize)]
pub struct GrantLine<'a> {
    pub time: Time,
    pub action: &'static str,
    pub grant_id: Id,
    pub subject: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_in: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deny: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<&'a str>,
}

#[derive(Serialize, PartialEq, Eq)]
pub struct LayerInForce<'a> {
    pub layer: &'a str,
    pub digest: &'a str,
    pub mode: &'a str,
}

/// An object, in the order in which the settings name its fields.
pub struct Fields<'a>(pub &'a [(&'a str, Option<Box<RawValue>>)]);

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

pub struct Time(pub SystemTime);

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = self.0.max(SystemTime::UNIX_EPOCH);
        serializer.collect_str(&humantime::format_rfc3339_millis(time))
    }
}

/// Unique across a fleet: a random number for the process, then a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(u64);

impl Id {
    pub fn next() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(1);
        Self(COUNT.fetch_add(1, Ordering::Relaxed))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        static PROCESS: LazyLock<String> = LazyLock::new(|| {
            let seeded_by_the_kernel = std::hash::RandomState::new();
            format!(
                "{:016x}-",
                std::hash::BuildHasher::hash_one(&seeded_by_the_kernel, ())
            )
        });
        f.write_str(&PROCESS)?;
        self.0.fmt(f)
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
