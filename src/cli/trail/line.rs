//! One line of a trail, of any release.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_with::{As, DisplayFromStr};

use crate::rules::body::Found;

/// A value that could not be told is `Opaque`.
pub type Fields = BTreeMap<String, Found>;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Event {
    Start,
    Request,
    Exchange,
    Probe,
    Grant,
    Policy,
    Lost,
}

/// Its text comes from agents, so none of it is fit to print as it is.
#[derive(Deserialize)]
pub struct Line {
    pub event: Event,
    #[serde(with = "As::<DisplayFromStr>")]
    pub time: DateTime<Utc>,
    pub request_id: Option<String>,
    pub subject: Option<String>,
    pub subject_verified: Option<bool>,
    pub method: Option<String>,
    pub path: Option<String>,
    #[serde(default)]
    pub websocket: bool,
    pub status: Option<u16>,
    decision: Option<String>,
    pub error: Option<String>,
    pub label: Option<String>,
    pub child_label: Option<String>,
    pub rule: Option<String>,
    pub would_deny: Option<String>,
    pub field: Option<String>,
    #[serde(default, deserialize_with = "fields")]
    pub arguments: Option<Fields>,
    #[serde(default, deserialize_with = "fields")]
    pub results: Option<Fields>,
    pub action: Option<String>,
    pub grant_id: Option<String>,
    pub parent_grant_id: Option<String>,
    pub stopped: Option<String>,
    #[serde(default)]
    pub count: u64,
    /// Whether this call has been passed on before, by its `start`.
    #[serde(skip)]
    pub is_repeat: bool,
}

impl Line {
    pub fn parse(json: &[u8]) -> Option<Self> {
        let mut line = serde_json::from_slice::<Self>(json).ok()?;
        // The first release's lines show it in no other way.
        line.websocket |= line.status == Some(101);
        let is_whole = match line.event {
            Event::Start => line.request_id.is_some(),
            Event::Request => line.decision.is_some(),
            _ => true,
        };
        is_whole.then_some(line)
    }

    /// The method and path of a call that was meant for the upstream.
    pub fn call(&self) -> Option<(&str, &str)> {
        let is_call = matches!(self.event, Event::Start | Event::Request);
        let call = self.method.as_deref().zip(self.path.as_deref());
        call.filter(|(_, path)| is_call && !path.contains("/.swirls-proxy/"))
    }

    /// `allowed`, `denied` or `refused`. Only a call that is allowed has a `start`.
    pub fn was(&self, decision: &str) -> bool {
        self.decision.as_deref().unwrap_or("allowed") == decision
    }
}

/// Whether what did not parse was meant as a line of the trail, whole JSON or not.
pub fn is_damaged(json: &[u8]) -> bool {
    match serde_json::from_slice::<serde_json::Value>(json) {
        Ok(object) => Event::deserialize(&object["event"]).is_ok(),
        Err(_) => json.starts_with(br#"{"event":""#),
    }
}

/// A number stays as it was written, since a float would round a long id.
fn fields<'de, D: Deserializer<'de>>(json: D) -> Result<Option<Fields>, D::Error> {
    let found = |raw: &str| match raw.as_bytes() {
        [b'-' | b'0'..=b'9', ..] => Found::Number(raw.to_owned()),
        b"true" | b"false" => Found::Boolean(raw == "true"),
        _ => serde_json::from_str(raw).map_or(Found::Opaque, Found::Text),
    };
    let field = |(name, value): (String, &RawValue)| (name, found(value.get()));
    let fields = Option::<BTreeMap<String, &RawValue>>::deserialize(json)?;
    Ok(fields.map(|fields| fields.into_iter().map(field).collect()))
}
