//! The task that moves one connection's frames, and checks by PING that the server is there.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use h2::{Ping, PingPong};
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Connection, PATIENCE, PING_EVERY};
use super::pipe::{Pipe, Protocol};
use crate::base::clock::Moment;

/// Open calls wait this long, since the server may only be busy.
const DEAD_AFTER: Duration = Duration::from_secs(45);
/// A call that has had no word for so long sets off a PING.
const ASK_AFTER: Duration = Duration::from_millis(200);

pub async fn drive(mut protocol: Protocol, pipe: Pipe, connection: Arc<Connection>) {
    if let Some(pings) = protocol.ping_pong() {
        tokio::select! {
            biased;
            () = poll_fn(|cx| turn(&mut protocol, &pipe, &connection, cx)) => {}
            () = watch(pings, &connection) => {}
            () = review_windows(&connection) => {}
        }
    }
    connection.retire();
}

fn turn(
    protocol: &mut Protocol,
    pipe: &Pipe,
    connection: &Connection,
    cx: &mut Context<'_>,
) -> Poll<()> {
    let state = &mut *connection.state.lock();
    state.driver.clone_from(cx.waker());
    state.windows.adjust(protocol);
    // If the server's first words lowered its limit now, `h2` would queue the new streams behind
    // the others. Sent, they are refused, and go to another connection.
    pipe.start_turn(state.has_spoken || state.started == state.written);
    if let Poll::Ready(end) = Pin::new(&mut *protocol).poll(cx) {
        state.sender = None;
        end.unwrap_or_else(|error| note_complaint(&error, connection));
        return Poll::Ready(());
    }
    let written_before = std::mem::replace(&mut state.written, state.started);
    let received = pipe.end_turn(cx);
    if received == 0 {
        return Poll::Pending;
    }
    (state.has_spoken, state.silent_since) = (true, Moment::now());
    state.heard = written_before;
    state.seats = protocol.max_concurrent_send_streams();
    if state.windows.note_received(received) {
        cx.waker().wake_by_ref();
    }
    let said_goaway = |sender: &mut h2::client::SendRequest<_>| {
        matches!(sender.poll_ready(cx), Poll::Ready(Err(_)))
    };
    if state.sender.take_if(said_goaway).is_some() || state.windows.is_congested() {
        connection.worn.cancel();
    }
    Poll::Pending
}

fn note_complaint(error: &h2::Error, connection: &Connection) {
    let is_about_pings = error.is_remote() && error.to_string().contains("too_many_pings");
    if is_about_pings && !connection.minds_pings.swap(true, Ordering::Relaxed) {
        tracing::warn!(
            "The server ended an HTTP/2 connection, and its calls, with too_many_pings. From now on \
             it gets a PING only every five minutes, so a dead connection is found late. Let it \
             take one every 10 s, or set upstream.protocol to http1."
        );
    }
}

async fn review_windows(connection: &Connection) {
    loop {
        sleep(PING_EVERY).await;
        let is_worn = connection.worn.is_cancelled();
        connection.state.lock().windows.review(is_worn);
    }
}

/// Returns when the server counts as gone.
async fn watch(mut pings: PingPong, connection: &Connection) {
    loop {
        _ = timeout(connection.ping_every(), until_a_call_waits(connection)).await;
        let (mut pong, asked) = (pin!(pings.ping(Ping::opaque())), Instant::now());
        while timeout(ASK_AFTER, &mut pong).await.is_err() {
            let state = connection.state.lock();
            let (silence, has_spoken) = (state.silent_since.age(), state.has_spoken);
            drop(state);
            // Any word counts, since the answer may be behind a lot of data.
            let unanswered = silence.min(asked.elapsed());
            if unanswered < PATIENCE {
                continue;
            } else if silence.min(unanswered + PING_EVERY) >= DEAD_AFTER || !has_spoken {
                return;
            }
            connection.retire();
            connection.silent.cancel();
        }
    }
}

async fn until_a_call_waits(connection: &Connection) {
    let heard = || connection.state.lock().heard;
    loop {
        let started = connection.state.lock().started;
        if heard() == started || connection.ping_every() > PING_EVERY {
            connection.opening.notified().await;
        } else {
            sleep(ASK_AFTER).await;
            // So that another is ready for the calls that it keeps out.
            if connection.state.lock().is_reserved {
                connection.worn.cancel();
            }
            if heard() < started {
                return;
            }
        }
    }
}
