//! The life of one connection from the app.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::proxy::Proxy;
use super::record::Record;
use super::{errors, steps};
use crate::base::problem::Problem;
use crate::base::shares::Seat;
use crate::wire::http1::{Head, Inbound};
use crate::wire::net::Socket;

/// Far above any client's own limit, so that the app closes first and no call races our close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

impl Proxy {
    /// Serves calls until the app closes, the drain finds the connection idle, or it makes way.
    pub async fn serve(&self, socket: Socket, seat: Seat) {
        let mut app = Inbound::new(socket, seat.clone());
        let served = seat.run(pin!(self.serve_calls(&mut app))).await;
        if let Err(needed) = served {
            self.recorders.metrics.held_to_share(needed);
            app.make_way(errors::response(&Problem::no_room(needed)));
        }
    }

    async fn serve_calls(&self, app: &mut Inbound) {
        let mut timer = pin!(sleep(IDLE_TIMEOUT));
        let mut stop = pin!(self.stopping.cancelled());
        loop {
            timer.as_mut().reset(Instant::now() + IDLE_TIMEOUT);
            match app.read_head(timer.as_mut(), stop.as_mut()).await {
                Head::Read => steps::serve(self, app).await,
                Head::Refused(problem) => return Box::pin(self.turn_away(app, &problem)).await,
                Head::None => return,
            }
            if !app.next_call(|| self.stopping.is_cancelled()).await {
                return;
            }
            app.seat.breathe().await;
        }
    }

    /// Answers without a request, and closes.
    pub async fn turn_away(&self, app: &mut Inbound, problem: &Problem) {
        let mut record = Record::start(self, None);
        record.note(problem);
        let response = record.stamp(errors::response(problem));
        drop(record);
        app.respond_and_close(response).await;
    }
}
