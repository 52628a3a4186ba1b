//! The task that moves one connection's frames, and checks by PING that the server is there.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use h2::{Ping, PingPong};
use tokio::time::{sleep, timeout};

use super::connection::{Connection, PATIENCE, PING_EVERY};
use super::pipe::{Pipe, Protocol};
use crate::base::clock::Moment;

/// Open calls wait this long, since the server may only be busy.
const DEAD_AFTER: Duration = Duration::from_secs(45);

pub async fn drive(mut protocol: Protocol, pipe: Pipe, connection: Arc<Connection>) {
    if let Some(pings) = protocol.ping_pong() {
        tokio::select! {
            biased;
            () = poll_fn(|cx| turn(&mut protocol, &pipe, &connection, cx)) => {}
            () = watch(pings, &connection) => {}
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
    if Pin::new(&mut *protocol).poll(cx).is_ready() {
        state.sender = None;
        return Poll::Ready(());
    }
    state.written = state.started;
    let received = pipe.end_turn(cx);
    if received == 0 {
        return Poll::Pending;
    }
    (state.has_spoken, state.silent_since) = (true, Moment::now());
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

/// Returns when the server counts as gone.
async fn watch(mut pings: PingPong, connection: &Connection) {
    loop {
        sleep(PING_EVERY).await;
        let is_worn = connection.worn.is_cancelled();
        connection.state.lock().windows.review(is_worn);
        // Any word counts, since the answer may be behind a lot of data.
        let mut pong = pin!(pings.ping(Ping::opaque()));
        while timeout(PATIENCE, &mut pong).await.is_err() {
            let (silence, has_spoken) = {
                let state = connection.state.lock();
                (state.silent_since.age(), state.has_spoken)
            };
            if silence >= DEAD_AFTER || !has_spoken {
                return;
            } else if silence >= PATIENCE {
                connection.retire();
            }
        }
    }
}
