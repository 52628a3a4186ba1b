//! The life of one connection from the app.

use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::proxy::Proxy;
use super::record::Record;
use super::{errors, steps};
use crate::base::problem::Problem;
use crate::wire::http1::{Head, Inbound};
use crate::wire::net::Socket;

/// Far above any client's own limit, so that the app closes first and no call races our close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// Since when a connection has waited for a call, so that an idle one can make room for another.
#[derive(Default)]
pub struct IdleSince(Mutex<Option<Instant>>);

impl IdleSince {
    pub fn get(&self) -> Option<Instant> {
        *self.0.lock()
    }
}

impl Proxy {
    /// Serves calls until the app closes, or until the drain finds the connection idle.
    pub async fn serve(&self, socket: Socket, idle_since: &IdleSince) {
        let mut timer = pin!(sleep(IDLE_TIMEOUT));
        let mut stop = pin!(self.stopping.cancelled());
        let mut app = Inbound::new(socket);
        loop {
            let now = Instant::now();
            timer.as_mut().reset(now + IDLE_TIMEOUT);
            *idle_since.0.lock() = Some(now);
            let head = app.read_head(timer.as_mut(), stop.as_mut()).await;
            *idle_since.0.lock() = None;
            match head {
                Head::Read => steps::serve(self, &mut app).await,
                Head::Refused(problem) => return Box::pin(self.turn_away(app, &problem)).await,
                Head::None => return,
            }
            if !app.next_call(|| self.stopping.is_cancelled()).await {
                return;
            }
        }
    }

    /// Answers without a request, and closes.
    pub async fn turn_away(&self, app: Inbound, problem: &Problem) {
        let mut record = Record::start(self, None);
        record.note(problem);
        let response = record.stamp(errors::response(problem));
        drop(record);
        app.respond_and_close(response).await;
    }
}
