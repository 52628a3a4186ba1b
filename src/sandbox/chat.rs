//! An agent that echoes, in the AI SDK's UI message stream that Swirls' web channel speaks.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::api::{Failure, as_caller, not_found, parse_body};
use super::world::{Session, Shared, World, clipped, new_id, timestamp};

const NO_SESSION: Failure = not_found("This subject has no such session");

pub async fn send(world: Shared, headers: HeaderMap, body: Bytes) -> Response {
    as_caller(&world, &headers, "chat/send", |subject| {
        let request = parse_body(&body)?;
        let prompt = clipped(last_text(&request).unwrap_or_default());
        let (id, reply) = (
            new_id("msg"),
            format!("Hello {subject}, you said: {prompt}"),
        );
        let words = reply.split_inclusive(' ');
        let mut events = vec![
            json!({"type": "start", "messageId": id}),
            json!({"type": "text-start", "id": "0"}),
        ];
        events.extend(words.map(|word| json!({"type": "text-delta", "id": "0", "delta": word})));
        events.push(json!({"type": "text-end", "id": "0"}));
        events.push(json!({"type": "finish"}));
        let events = events.iter().map(Value::to_string).chain(["[DONE]".into()]);
        let now = Instant::now();
        let times = (0..).map(|index| now + world.settings.chat_interval * index);
        let events = Vec::from_iter(times.zip(events));

        let session = (request["id"].as_str()).map_or_else(|| new_id("session"), clipped);
        update(&world, subject, &session, |session| {
            session.events = events.clone();
            session.messages = vec![
                json!({"id": new_id("msg"), "role": "user", "parts": parts(&prompt)}),
                json!({"id": id, "role": "assistant", "parts": parts(&reply)}),
            ];
        })?;
        Ok(play(events))
    })
}

pub async fn resume(world: Shared, Path(path): Path<Vec<String>>, headers: HeaderMap) -> Response {
    as_caller(&world, &headers, "chat/resume", |subject| {
        let events = find(&world, subject, &path[2])?.events;
        Ok(match events.last() {
            Some((due, _)) if *due > Instant::now() => play(events),
            _ => StatusCode::NO_CONTENT.into_response(),
        })
    })
}

fn play(events: Vec<(Instant, String)>) -> Response {
    let events = stream::iter(events).then(|(due, event)| async move {
        sleep_until(due).await;
        Ok::<_, Infallible>(format!("data: {event}\n\n"))
    });
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-cache"),
        ("x-vercel-ai-ui-message-stream", "v1"),
    ];
    (headers, Body::from_stream(events)).into_response()
}

fn parts(text: &str) -> Value {
    json!([{"type": "text", "text": text}])
}

fn last_text(request: &Value) -> Option<&str> {
    let parts = request["messages"].as_array()?.last()?["parts"].as_array()?;
    parts.iter().find_map(|part| part["text"].as_str())
}

pub fn find(world: &World, subject: &str, id: &str) -> Result<Session, Failure> {
    let session = world.sessions.lock().peek(id).cloned();
    session.filter(|one| one.owner == subject).ok_or(NO_SESSION)
}

/// An id that nobody has yet starts a session.
pub fn update(
    world: &World,
    subject: &str,
    id: &str,
    change: impl FnOnce(&mut Session),
) -> Result<(), Failure> {
    let mut sessions = world.sessions.lock();
    if sessions.peek(id).is_some_and(|one| one.owner != subject) {
        return Err(NO_SESSION);
    }
    let session = sessions.get_or_insert_mut(id.to_owned(), Session::default);
    (session.owner, session.updated_at) = (subject.to_owned(), timestamp());
    change(session);
    Ok(())
}
