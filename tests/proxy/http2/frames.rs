//! An HTTP/2 server whose every frame the test chooses.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::support::{Ca, Launch, World, tls, within};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const ACK: u8 = 1;
pub const REFUSED_STREAM: u32 = 7;
pub const HTTP_1_1_REQUIRED: u32 = 13;

pub struct Server {
    listener: TcpListener,
    tls: TlsAcceptor,
    pub launch: Launch,
    _world: World,
}

pub struct Peer(TlsStream<TcpStream>);

impl Server {
    pub async fn start() -> Self {
        let (ca, world) = (Ca::generate(), World::plain());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        Self {
            listener,
            tls: tls::offering(&ca.certify(&["127.0.0.1"]), &["h2", "http/1.1"]),
            launch: (world.proxy().set("upstream.url", url)).set_file("tls.ca_file", ca.pem()),
            _world: world,
        }
    }

    pub async fn accept(&self) -> Peer {
        self.accept_for(100).await
    }

    /// Takes a connection that does not offer HTTP/2, and answers one request that ends in `body`.
    pub async fn answer_over_http1(&self, body: &str) -> TlsStream<TcpStream> {
        let (socket, _) = within("a connection", self.listener.accept())
            .await
            .unwrap();
        let mut peer = self.tls.accept(socket).await.unwrap();
        assert_ne!(peer.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        let mut request = Vec::new();
        while !request.ends_with(body.as_bytes()) {
            assert_ne!(peer.read_buf(&mut request).await.unwrap(), 0);
        }
        peer.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")
            .await
            .unwrap();
        peer
    }

    /// Allows so many streams at once.
    pub async fn accept_for(&self, streams: u32) -> Peer {
        let (socket, _) = within("a connection", self.listener.accept())
            .await
            .unwrap();
        socket.set_nodelay(true).unwrap();
        let mut peer = Peer(self.tls.accept(socket).await.unwrap());
        peer.0.read_exact(&mut [0; 24]).await.unwrap();
        let settings = [&[0, 3][..], &streams.to_be_bytes()].concat();
        peer.send(frame(SETTINGS, 0, 0, &settings)).await;
        peer
    }
}

impl Peer {
    /// The stream and the body of the next request, unless the connection ends first.
    pub async fn try_request(&mut self) -> Option<(u32, Vec<u8>)> {
        let mut body = Vec::new();
        loop {
            let mut head = [0; 9];
            self.0.read_exact(&mut head).await.ok()?;
            let [a, b, c, kind, flags, stream @ ..] = head;
            let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
            self.0.read_exact(&mut payload).await.ok()?;
            match kind {
                SETTINGS if flags & ACK == 0 => self.send(frame(SETTINGS, ACK, 0, &[])).await,
                DATA => body.extend(payload),
                _ => {}
            }
            if matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0 {
                return Some((u32::from_be_bytes(stream), body));
            }
        }
    }

    pub async fn request(&mut self) -> (u32, Vec<u8>) {
        within("a request", self.try_request())
            .await
            .expect("the connection ended")
    }

    /// Answers the next request with its own body.
    pub async fn echo(&mut self) {
        let (stream, body) = self.request().await;
        let pieces = body.chunks(16_384).map(|piece| data(stream, piece));
        self.send([ok(stream), pieces.flatten().collect(), end(stream)].concat())
            .await;
    }

    pub async fn send(&mut self, frames: Vec<u8>) {
        self.0.write_all(&frames).await.unwrap();
        self.0.flush().await.unwrap();
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A head with only `:status: 200`, from HPACK's static table.
pub fn ok(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, &[0x88])
}

pub fn status(stream: u32, digits: &str) -> Vec<u8> {
    frame(
        HEADERS,
        END_HEADERS,
        stream,
        &[&[0x08, 3], digits.as_bytes()].concat(),
    )
}

pub fn data(stream: u32, piece: &[u8]) -> Vec<u8> {
    frame(DATA, 0, stream, piece)
}

pub fn end(stream: u32) -> Vec<u8> {
    frame(DATA, END_STREAM, stream, &[])
}

/// Ends the stream with the trailer `accept-encoding: gzip, deflate`.
pub fn trailers(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, stream, &[0x90])
}

pub fn reset(stream: u32, code: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &code.to_be_bytes())
}

pub fn goaway(last_processed: u32, code: u32) -> Vec<u8> {
    frame(
        GOAWAY,
        0,
        0,
        &[last_processed, code].map(u32::to_be_bytes).concat(),
    )
}

pub fn goaway_saying(code: u32, why: &str) -> Vec<u8> {
    let payload = [&[0; 4], &code.to_be_bytes(), why.as_bytes()].concat();
    frame(GOAWAY, 0, 0, &payload)
}
