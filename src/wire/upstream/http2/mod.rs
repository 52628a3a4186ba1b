//! HTTP/2 to the upstream: a connection that many calls share, each from a seat of its own.
//!
//! It uses the `h2` crate directly. Pingora's client gives a reply's window back as soon as it is
//! read, and keeps the connection to itself, so `windows` could not be built on it.

mod connection;
mod driver;
mod pipe;
mod stream;
mod windows;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use h2::client::Builder;

pub use connection::{Connection, Seat};
use pipe::Pipe;
pub use stream::Stream;
use windows::Windows;

use crate::wire::net::Socket;

/// As over HTTP/1.1.
const MAX_REPLY_HEAD: u32 = 1024 * 1024;

/// It does not wait for the server, which is taken to allow `seats` calls until it says.
pub async fn open(
    socket: Socket,
    seats: usize,
    has_downloads: bool,
    minds_pings: Arc<AtomicBool>,
) -> Arc<Connection> {
    let (pipe, windows) = (Pipe::new(socket), Windows::new(has_downloads));
    let handshake = windows
        .announce(&mut Builder::new())
        .enable_push(false)
        .initial_max_send_streams(seats)
        .max_header_list_size(MAX_REPLY_HEAD)
        .max_send_buffer_size(2 * stream::UPLOAD_PIECE)
        .data_frame_budget(pipe::TINY_FRAME_BUDGET)
        // Or a flood of apps that hang up would end the other calls too.
        .max_local_error_reset_streams(None)
        .handshake(pipe.clone());
    let (sender, protocol) = handshake.await.expect("a pipe takes every write");
    let connection = Connection::new(sender, seats, windows, minds_pings);
    tokio::spawn(driver::drive(protocol, pipe, connection.clone()));
    connection
}
