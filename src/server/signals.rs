//! The signals that operators send. None may end the process before its calls are recorded.

use std::io;

use futures_util::future::select_all;
use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

/// Their handlers stay when this is dropped.
pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    pub fn of(wanted: impl IntoIterator<Item = Signal>) -> io::Result<Self> {
        let listen = |one: Signal| Ok((one, unix::signal(SignalKind::from_raw(one.as_raw()))?));
        let streams: io::Result<_> = wanted.into_iter().map(listen).collect();
        streams.map(Self)
    }

    /// For those that ask the process to end, which in some images is SIGQUIT. Call it before
    /// anything listens: PID 1 ignores a signal that has no handler.
    pub fn listen() -> io::Result<Self> {
        Self::of([Signal::TERM, Signal::INT, Signal::QUIT])
    }

    pub async fn next(&mut self) -> Signal {
        let arrivals = self.0.iter_mut().map(|(_, stream)| Box::pin(stream.recv()));
        let index = select_all(arrivals).await.1;
        self.0[index].0
    }
}
