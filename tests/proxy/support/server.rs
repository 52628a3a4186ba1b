//! The hyper server under every stand-in.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::wait::{Gate, eventually};

/// A test's own answer to something.
pub type Script<In, Out> = Arc<dyn Fn(In) -> BoxFuture<'static, Out> + Send + Sync>;

pub fn script<In, F>(run: impl Fn(In) -> F + Send + Sync + 'static) -> Script<In, F::Output>
where
    F: Future + Send + 'static,
{
    Arc::new(move |input| run(input).boxed())
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: impl Into<Body>) -> Response {
    let mut builder = Response::builder().status(status);
    for &(name, value) in headers {
        builder = builder.header(name, value.as_bytes());
    }
    builder.body(body.into()).unwrap()
}

/// Not a reply: the server closes the connection, or resets the stream, instead.
pub fn hang_up() -> Response {
    let builder = Response::builder().extension(HangUp);
    builder.body(Body::empty()).unwrap()
}

/// Sends a body piece by piece. Dropping it ends the body; an error cuts the connection.
pub type Feed = mpsc::Sender<io::Result<Bytes>>;

pub fn streamed() -> (Feed, Body) {
    let (sender, mut receiver) = mpsc::channel(1);
    let pieces = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
    (sender, Body::from_stream(pieces))
}

#[derive(Clone)]
struct HangUp;

/// In each request's extensions: which connection brought it, counted from 0.
#[derive(Clone, Copy)]
pub struct ConnectionId(pub usize);

/// Listens on 127.0.0.1 until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    port: Mutex<Option<Port>>,
}

struct Shared {
    handler: Script<Request, Response>,
    tls: Option<TlsAcceptor>,
    accepted: AtomicUsize,
    open: TaskTracker,
}

enum Port {
    /// Bound, so that no other test gets it, but refusing connections.
    Reserved(TcpSocket),
    Listening {
        task: AbortOnDropHandle<()>,
        stop: Gate,
    },
}

impl Server {
    pub fn start<F>(
        tls: Option<TlsAcceptor>,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let socket = reserve_port();
        let server = Self {
            address: socket.local_addr().unwrap(),
            shared: Arc::new(Shared {
                handler: script(handler),
                tls,
                accepted: AtomicUsize::new(0),
                open: TaskTracker::new(),
            }),
            port: Mutex::new(Some(Port::Reserved(socket))),
        };
        server.come_up();
        server
    }

    /// The origin, with no trailing slash.
    pub fn url(&self) -> String {
        match self.shared.tls {
            Some(_) => format!("https://{}", self.address),
            None => format!("http://{}", self.address),
        }
    }

    pub fn connections_accepted(&self) -> usize {
        self.shared.accepted.load(SeqCst)
    }

    pub fn connections_open(&self) -> usize {
        self.shared.open.len()
    }

    /// Closes every connection and refuses new ones.
    pub async fn go_down(&self) {
        let Some(Port::Listening { task, stop }) = self.port.lock().take() else {
            panic!("the server is already down");
        };
        stop.open();
        task.await.unwrap();
        // A child that another test is just starting holds copies of the sockets for a moment.
        eventually("the port to be free", async || {
            let mut port = self.port.lock();
            *port = reserve(self.address).ok().map(Port::Reserved);
            port.is_some()
        })
        .await;
    }

    pub fn come_up(&self) {
        let mut port = self.port.lock();
        let Some(Port::Reserved(socket)) = port.take() else {
            panic!("the server is already up");
        };
        let (listener, stop) = (socket.listen(4096).unwrap(), Gate::default());
        let task = tokio::spawn(accept(listener, self.shared.clone(), stop.clone()));
        let task = AbortOnDropHandle::new(task);
        *port = Some(Port::Listening { task, stop });
    }
}

/// Bound but not listening, so that a child can take the port and no other test is given it.
pub fn reserve_port() -> TcpSocket {
    reserve(([127, 0, 0, 1], 0).into()).unwrap()
}

fn reserve(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

async fn accept(listener: TcpListener, shared: Arc<Shared>, stop: Gate) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = tokio::select! {
            accepted = listener.accept() => accepted.unwrap(),
            () = stop.opened() => return connections.shutdown().await,
        };
        let _ = stream.set_nodelay(true);
        let id = ConnectionId(shared.accepted.fetch_add(1, SeqCst));
        let (tls, handler) = (shared.tls.clone(), shared.handler.clone());
        connections.spawn(shared.open.track_future(async move {
            let Some(tls) = tls else {
                return serve(stream, false, id, handler).await;
            };
            if let Ok(stream) = tls.accept(stream).await {
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                serve(stream, is_http2, id, handler).await;
            }
        }));
        while connections.try_join_next().is_some() {}
    }
}

async fn serve<S>(stream: S, is_http2: bool, id: ConnectionId, handler: Script<Request, Response>)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(id);
        handler(request.map(Body::new)).map(|response| match response.extensions().get() {
            Some(HangUp) => Err(io::Error::other("scripted hang-up")),
            None => Ok(response),
        })
    });
    // Tests break connections on purpose, so an error here means nothing.
    if is_http2 {
        let builder = http2::Builder::new(TokioExecutor::new());
        let _ = builder
            .serve_connection(TokioIo::new(stream), service)
            .await;
        return;
    }
    let _ = http1::Builder::new()
        .max_headers(512)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await;
}
