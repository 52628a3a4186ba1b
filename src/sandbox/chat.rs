//! An agent that echoes, as the AI SDK's UI message stream that Swirls' web channel speaks.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::api::{Failure, as_caller, parse_body};
use super::recent::Recent;
use super::{Shared, clipped, new_id, timestamp};

const MAX_SESSIONS: usize = 1_000;

#[derive(Default)]
pub(super) struct Sessions(Mutex<Recent<Session, MAX_SESSIONS>>);

#[derive(Clone)]
struct Session {
    owner: String,
    title: Option<String>,
    updated_at: String,
    last_turn: Option<Turn>,
}

/// A reply's events are due at fixed times after its start. So it goes on when its reader
/// hangs up, and can be resumed, with no task behind it.
#[derive(Clone)]
struct Turn {
    id: String,
    prompt: String,
    reply: String,
    started: Instant,
}

pub(super) async fn send(world: Shared, headers: HeaderMap, body: Bytes) -> Response {
    as_caller(&world, &headers, "chat/send", |subject| {
        let request = parse_body(&body)?;
        let id = request["id"].as_str();
        let id = id.map_or_else(|| new_id("session"), clipped);
        let turn = Turn::answer(subject, last_text(&request).unwrap_or_default());
        world.sessions.add_turn(subject, id, turn.clone())?;
        Ok(turn.stream(world.settings.chat_interval))
    })
}

pub(super) async fn resume(
    world: Shared,
    Path((_project, _channel, id)): Path<(String, String, String)>,
    headers: HeaderMap,
) -> Response {
    as_caller(&world, &headers, "chat/resume", |subject| {
        let interval = world.settings.chat_interval;
        Ok(match world.sessions.find(subject, &id)?.last_turn {
            Some(turn) if !turn.is_over(interval) => turn.stream(interval),
            _ => StatusCode::NO_CONTENT.into_response(),
        })
    })
}

fn last_text(request: &Value) -> Option<&str> {
    let parts = request["messages"].as_array()?.last()?["parts"].as_array()?;
    parts.iter().find_map(|part| part["text"].as_str())
}

impl Turn {
    fn answer(subject: &str, prompt: &str) -> Self {
        let prompt = clipped(prompt);
        Self {
            id: new_id("msg"),
            reply: format!("Hello {subject}, you said: {prompt}"),
            prompt,
            started: Instant::now(),
        }
    }

    fn events(&self) -> Vec<String> {
        let words = self.reply.split_inclusive(' ');
        let opening = [
            json!({"type": "start", "messageId": self.id}),
            json!({"type": "text-start", "id": "0"}),
        ];
        let closing = [
            json!({"type": "text-end", "id": "0"}),
            json!({"type": "finish"}),
        ];
        (opening.into_iter())
            .chain(words.map(|word| json!({"type": "text-delta", "id": "0", "delta": word})))
            .chain(closing)
            .map(|event| event.to_string())
            .chain(["[DONE]".to_owned()])
            .collect()
    }

    /// Each event with the time at which it is due.
    fn schedule(&self, interval: Duration) -> impl Iterator<Item = (Instant, String)> + use<> {
        let started = self.started;
        let times = (0..).map(move |index| started + interval * index);
        times.zip(self.events())
    }

    fn is_over(&self, interval: Duration) -> bool {
        let now = Instant::now();
        self.schedule(interval).all(|(due, _)| due <= now)
    }

    fn stream(&self, interval: Duration) -> Response {
        let events = stream::iter(self.schedule(interval)).then(|(due, event)| async move {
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

impl Sessions {
    pub(super) fn create(&self, subject: &str, title: Option<String>) -> Value {
        let id = new_id("session");
        let session = Session::new(subject, title, None);
        self.0.lock().insert(id.clone(), session);
        json!({"sessionId": id})
    }

    pub(super) fn list(&self, subject: &str) -> Value {
        let sessions = self.0.lock();
        let own: Vec<Value> = sessions
            .newest_first()
            .filter(|(_, session)| session.owner == subject)
            .map(|(id, session)| {
                json!({"sessionId": id, "title": session.title, "updatedAt": session.updated_at})
            })
            .collect();
        json!({"sessions": own})
    }

    pub(super) fn messages(&self, subject: &str, id: &str) -> Result<Value, Failure> {
        let message = |id: &str, role: &str, text: &str| {
            let parts = json!([{"type": "text", "text": text}]);
            json!({"id": id, "role": role, "parts": parts})
        };
        let mut messages = Vec::new();
        if let Some(turn) = self.find(subject, id)?.last_turn {
            messages.push(message(&format!("{}_in", turn.id), "user", &turn.prompt));
            messages.push(message(&turn.id, "assistant", &turn.reply));
        }
        Ok(json!({"messages": messages}))
    }

    fn find(&self, subject: &str, id: &str) -> Result<Session, Failure> {
        let session = self.0.lock().get(id).cloned();
        session
            .filter(|session| session.owner == subject)
            .ok_or_else(no_session)
    }

    /// An id that nobody has yet starts a session.
    fn add_turn(&self, subject: &str, id: String, turn: Turn) -> Result<(), Failure> {
        let mut sessions = self.0.lock();
        let title = match sessions.get(&id) {
            Some(session) if session.owner != subject => return Err(no_session()),
            Some(session) => session.title.clone(),
            None => None,
        };
        sessions.insert(id, Session::new(subject, title, Some(turn)));
        Ok(())
    }
}

impl Session {
    fn new(owner: &str, title: Option<String>, last_turn: Option<Turn>) -> Self {
        Self {
            owner: owner.to_owned(),
            title,
            updated_at: timestamp(),
            last_turn,
        }
    }
}

fn no_session() -> Failure {
    Failure::not_found("This subject has no such session")
}
