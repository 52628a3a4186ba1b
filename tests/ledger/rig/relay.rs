//! The network between the proxies and the store, which a test can break.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use memchr::memmem;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::support::Gate;
use crate::support::server::reserve_port;

/// What becomes of a connection. Neither kind ever works again.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    Closed,
    /// It stays open, and nothing passes.
    Silent,
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    _task: AbortOnDropHandle<()>,
}

struct State {
    store: SocketAddr,
    /// Opens when the connections of its time are lost.
    cut: Gate,
    loss: Loss,
    scripts_until_loss: Option<usize>,
    sent: Vec<u8>,
}

impl Relay {
    pub fn start(store: SocketAddr) -> Self {
        let listener = reserve_port().listen(128).unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::new(Mutex::new(State {
            store,
            cut: Gate::default(),
            loss: Loss::Closed,
            scripts_until_loss: None,
            sent: Vec::new(),
        }));
        let shared = state.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (proxy, _) = listener.accept().await.unwrap();
                connections.spawn(serve(proxy, shared.clone()));
            }
        });
        Self {
            address,
            state,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// Loses every connection, and each new one until `mend`.
    pub fn cut(&self, loss: Loss) {
        let mut state = self.state.lock();
        state.loss = loss;
        state.cut.open();
    }

    pub fn mend(&self) {
        self.state.lock().cut = Gate::default();
    }

    /// Only new connections go there, as after a change of a name's address.
    pub fn lead_to(&self, store: SocketAddr) {
        self.state.lock().store = store;
    }

    /// After `answered` more scripts, one runs, and its connection is lost in place of its answer.
    pub fn lose_an_answer(&self, answered: usize, loss: Loss) {
        let mut state = self.state.lock();
        (state.scripts_until_loss, state.loss) = (Some(answered), loss);
    }

    /// Whether the answer was lost. If not, none will be.
    pub fn has_lost_it(&self) -> bool {
        self.state.lock().scripts_until_loss.take().is_none()
    }

    /// All that the proxies have sent.
    pub fn sent(&self) -> Vec<u8> {
        self.state.lock().sent.clone()
    }
}

impl State {
    /// Returns whether its answer is to be lost.
    fn note(&mut self, request: &[u8]) -> bool {
        self.sent.extend(request);
        let is_script = memmem::find(request, b"\r\nEVAL").is_some();
        let is_lost = is_script && self.scripts_until_loss == Some(0);
        if is_script {
            self.scripts_until_loss = self.scripts_until_loss.and_then(|left| left.checked_sub(1));
        }
        is_lost
    }
}

async fn serve(mut proxy: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    let cut = state.lock().cut.opened();
    tokio::select! {
        biased;
        () = cut => {}
        lost = pass(&mut proxy, &state) => lost?,
    }
    if matches!(state.lock().loss, Loss::Closed) {
        return Ok(());
    }
    tokio::io::copy(&mut proxy, &mut tokio::io::sink()).await?;
    Ok(())
}

/// Returns when an answer is lost, and fails when either side closes.
async fn pass(proxy: &mut TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let address = state.lock().store;
    let mut store = TcpStream::connect(address).await?;
    proxy.set_nodelay(true)?;
    store.set_nodelay(true)?;
    let mut loses_answer = false;
    loop {
        tokio::select! {
            request = next_bytes(proxy) => {
                let request = request?;
                loses_answer |= state.lock().note(&request);
                store.write_all(&request).await?;
            }
            answer = next_bytes(&mut store) => match loses_answer {
                true => return Ok(()),
                false => proxy.write_all(&answer?).await?,
            },
        }
    }
}

async fn next_bytes(socket: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(65536);
    match socket.read_buf(&mut bytes).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(bytes),
    }
}
