//! An agent that echoes, and its sessions.

use axum::body::Bytes;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::api::{Failure, as_caller, parse_body};
use super::turn::Turn;
use super::world::{Session, Shared, World, clipped, new_id, timestamp};

const NO_SESSION: Failure = Failure::NotFound("This subject has no such session");

pub async fn send(world: Shared, headers: HeaderMap, body: Bytes) -> Response {
    as_caller(&world, &headers, "chat/send", |subject| {
        let request = parse_body(&body)?;
        let prompt = clipped(last_text(&request).unwrap_or_default());
        let turn = Turn {
            id: new_id("msg"),
            reply: format!("Hello {subject}, you said: {prompt}"),
            prompt,
            started: Instant::now(),
            interval: world.settings.chat_interval,
        };
        let stream = turn.stream();
        let id = request["id"].as_str().map(clipped);
        update(&world, subject, id, |own| own.last_turn = Some(turn))?;
        Ok(stream)
    })
}

pub async fn resume(
    world: Shared,
    Path((_project, _channel, id)): Path<(String, String, String)>,
    headers: HeaderMap,
) -> Response {
    as_caller(&world, &headers, "chat/resume", |subject| {
        Ok(match find(&world, subject, &id)?.last_turn {
            Some(turn) if !turn.is_over() => turn.stream(),
            _ => StatusCode::NO_CONTENT.into_response(),
        })
    })
}

fn last_text(request: &Value) -> Option<&str> {
    let parts = request["messages"].as_array()?.last()?["parts"].as_array()?;
    parts.iter().find_map(|part| part["text"].as_str())
}

pub fn sessions(world: &World, subject: &str) -> Value {
    let sessions = world.sessions.lock();
    let own = (sessions.iter().filter(|(_, one)| one.owner == subject))
        .map(|(id, one)| json!({"sessionId": id, "title": one.title, "updatedAt": one.updated_at}));
    json!({"sessions": Vec::from_iter(own)})
}

pub fn messages(world: &World, subject: &str, id: &str) -> Result<Value, Failure> {
    let message = |id: &str, role: &str, text: &str| {
        let parts = json!([{"type": "text", "text": text}]);
        json!({"id": id, "role": role, "parts": parts})
    };
    let mut messages = Vec::new();
    if let Some(turn) = find(world, subject, id)?.last_turn {
        messages.push(message(&format!("{}_in", turn.id), "user", &turn.prompt));
        messages.push(message(&turn.id, "assistant", &turn.reply));
    }
    Ok(json!({"messages": messages}))
}

fn find(world: &World, subject: &str, id: &str) -> Result<Session, Failure> {
    let session = world.sessions.lock().peek(id).cloned();
    session.filter(|one| one.owner == subject).ok_or(NO_SESSION)
}

/// Returns the session's id. No id, or one that nobody has yet, starts a session.
pub fn update(
    world: &World,
    subject: &str,
    id: Option<String>,
    change: impl FnOnce(&mut Session),
) -> Result<String, Failure> {
    let id = id.unwrap_or_else(|| new_id("session"));
    let mut sessions = world.sessions.lock();
    if sessions.peek(&id).is_some_and(|one| one.owner != subject) {
        return Err(NO_SESSION);
    }
    let session = sessions.get_or_insert_mut(id.clone(), Session::default);
    session.owner = subject.to_owned();
    session.updated_at = timestamp();
    change(session);
    Ok(id)
}
