//! What the lines of the trail hold. A field of the first release is null if it is unknown, and a
//! later one is left out.

use std::hash::{BuildHasher, RandomState};
use std::num::ParseIntError;
use std::str::FromStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use derive_more::Display;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;
use serde_with::{DeserializeFromStr, SerializeDisplay, skip_serializing_none};

use crate::base::{clock, secret, text};
use crate::config::PolicyMode;

/// The `arguments` of a call to `/mcp`.
pub static MCP_FIELDS: LazyLock<Vec<String>> =
    LazyLock::new(|| vec!["method".to_owned(), "params.name".to_owned()]);

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event<'a> {
    Start(Request<'a>),
    Request {
        #[serde(flatten)]
        request: Request<'a>,
        #[serde(flatten)]
        ending: Ending<'a>,
    },
    Lost {
        time: Time,
        count: u64,
    },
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

/// What is known of a call before it is sent.
#[skip_serializing_none]
#[derive(Serialize)]
pub struct Request<'a> {
    pub time: Time,
    pub request_id: Id,
    #[serialize_always]
    pub subject: Option<Capped>,
    #[serialize_always]
    pub method: Option<&'a Capped>,
    #[serialize_always]
    pub path: Option<&'a Capped>,
    pub websocket: Option<bool>,
    #[serde(flatten)]
    pub grant: Option<GrantFields<'a>>,
    pub arguments: Option<Fields<'a>>,
}

#[skip_serializing_none]
#[derive(Serialize)]
pub struct GrantFields<'a> {
    pub grant_id: Id,
    pub label: Option<&'a str>,
    pub child_label: Option<&'a str>,
    pub parent_grant_id: Option<Id>,
    pub root_grant_id: Option<Id>,
}

#[skip_serializing_none]
#[derive(Serialize)]
pub struct Ending<'a> {
    #[serialize_always]
    pub exchange_id: Option<Id>,
    pub status: u16,
    pub decision: &'static str,
    pub error: Option<&'static str>,
    pub duration_ms: u64,
    pub subject_verified: Option<bool>,
    pub replayed: Option<bool>,
    pub trace_id: Option<&'a str>,
    pub rule: Option<Capped>,
    pub would_deny: Option<Capped>,
    pub layer: Option<Capped>,
    pub field: Option<&'a str>,
    pub results: Option<Fields<'a>>,
}

#[skip_serializing_none]
#[derive(Serialize)]
pub struct GrantLine<'a> {
    pub time: Time,
    pub action: &'static str,
    pub subject: &'a str,
    #[serde(flatten)]
    pub grant: GrantFields<'a>,
    pub expires_in: Option<u64>,
    pub allow: Option<Vec<Capped>>,
    pub deny: Option<Vec<Capped>>,
    pub limits: Option<Vec<Capped>>,
    pub remember: Option<Vec<Capped>>,
}

impl Event<'_> {
    pub fn to_line(&self) -> Vec<u8> {
        let mut line = Vec::with_capacity(512);
        // Writing these types to memory can't fail.
        _ = serde_json::to_writer(&mut line, self);
        if line.iter().copied().max() > Some(b'~') {
            line = text::escape_controls(&String::from_utf8_lossy(&line)).into();
        }
        line.push(b'\n');
        line
    }
}

/// A caller's text, with no credential and of a bounded length.
#[derive(Clone, PartialEq, Serialize)]
pub struct Capped(pub String);

impl Capped {
    /// A subject that is already [bounded](text::bounded) stays as it is.
    pub fn name(name: &str) -> Self {
        Self::within(name, 512)
    }

    pub fn text(text: &str) -> Self {
        Self::within(text, 2 * 1024)
    }

    fn within(text: &str, bytes: usize) -> Self {
        let escapes = |text: &str| {
            text.bytes()
                .filter(|byte| matches!(byte, b'"' | b'\\'))
                .count()
        };
        match secret::mask(text) {
            long if long.len() + escapes(&long) > bytes => Self(text::bounded(&long).into_owned()),
            text => Self(text.into_owned()),
        }
    }
}

#[derive(Serialize, PartialEq, Eq)]
pub struct LayerInForce<'a> {
    pub layer: &'a str,
    pub digest: &'a str,
    pub mode: PolicyMode,
}

/// An object, in the order in which the settings name its fields.
pub struct Fields<'a>(pub Vec<(&'a str, Option<Box<RawValue>>)>);

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

pub struct Time(pub SystemTime);

impl Time {
    pub fn now() -> Self {
        Self(clock::wall())
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = self.0.max(SystemTime::UNIX_EPOCH);
        serializer.collect_str(&humantime::format_rfc3339_millis(time))
    }
}

/// Unique across a fleet: a random number for the process, then a count.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Display, SerializeDisplay, DeserializeFromStr,
)]
#[display("{_0:016x}-{_1}")]
pub struct Id(u64, u64);

impl Id {
    pub fn next() -> Self {
        // The kernel seeds that hasher.
        static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(()));
        static COUNT: AtomicU64 = AtomicU64::new(1);
        Self(*PROCESS, COUNT.fetch_add(1, Ordering::Relaxed))
    }
}

impl FromStr for Id {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        let (process, count) = text.split_once('-').unwrap_or_default();
        Ok(Self(u64::from_str_radix(process, 16)?, count.parse()?))
    }
}
