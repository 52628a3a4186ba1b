//! A chat's reply, as the AI SDK's UI message stream that Swirls' web channel speaks.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::time::Instant;

/// A reply's events are due at fixed times after its start. So it goes on when its reader
/// hangs up, and can be resumed, with no task behind it.
#[derive(Clone)]
pub struct Turn {
    pub id: String,
    pub prompt: String,
    pub reply: String,
    pub started: Instant,
    pub interval: Duration,
}

impl Turn {
    /// Each event with the time at which it is due.
    fn schedule(&self) -> Vec<(Instant, String)> {
        let words = self.reply.split_inclusive(' ');
        let mut events = vec![
            json!({"type": "start", "messageId": self.id}),
            json!({"type": "text-start", "id": "0"}),
        ];
        events.extend(words.map(|word| json!({"type": "text-delta", "id": "0", "delta": word})));
        events.push(json!({"type": "text-end", "id": "0"}));
        events.push(json!({"type": "finish"}));
        let events = events.iter().map(|event| event.to_string());
        let times = (0..).map(|index| self.started + self.interval * index);
        times.zip(events.chain(["[DONE]".to_owned()])).collect()
    }

    pub fn is_over(&self) -> bool {
        (self.schedule().iter()).all(|(due, _)| *due <= Instant::now())
    }

    pub fn stream(&self) -> Response {
        let events = stream::iter(self.schedule()).then(|(due, event)| async move {
            tokio::time::sleep_until(due).await;
            Ok::<_, Infallible>(format!("data: {event}\n\n"))
        });
        let headers = [
            ("content-type", "text/event-stream"),
            ("cache-control", "no-cache"),
            ("x-vercel-ai-ui-message-stream", "v1"),
        ];
        (headers, Body::from_stream(events)).into_response()
    }
}
