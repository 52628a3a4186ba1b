//! The forwarding loop: moves one call's bytes both ways at once, over one upstream connection.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use pingora::ErrorType;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;

use super::app::App;
use super::pool::{Connection, Pool};
use super::upload::Upload;

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Why a relay ended early. It holds no text, since pingora's errors quote what was sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    AppLeft,
    MalformedBody,
    Upstream,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reply {
    AwaitingHead,
    Streaming,
    Done,
}

pub struct Relay {
    upstream: HttpSession,
    connection: Connection,
    uploading: bool,
    reply: Reply,
}

impl Relay {
    /// Queues the head, and whatever an earlier try has read of the body.
    pub async fn start(
        connection: Connection,
        head: Box<RequestHeader>,
        app: &mut App,
        upload: &Upload<'_>,
    ) -> Result<Self, Cut> {
        let upstream = HttpSession::new(connection.wire.for_session());
        let mut relay = Self {
            upstream,
            connection,
            uploading: true,
            reply: Reply::AwaitingHead,
        };
        relay
            .upstream
            .write_request_header(head)
            .await
            .or(Err(Cut::Upstream))?;
        relay.send(upload.kept().unwrap_or_default(), app).await?;
        Ok(relay)
    }

    /// Runs until the upstream has sent one more head, interim or final.
    pub async fn next_head(
        &mut self,
        app: &mut App,
        upload: &mut Upload<'_>,
    ) -> Result<StatusCode, Cut> {
        self.reply = Reply::AwaitingHead;
        while self.reply == Reply::AwaitingHead {
            self.step(app, upload).await?;
        }
        match self.head().status {
            StatusCode::SWITCHING_PROTOCOLS if !self.upstream.was_upgraded() => Err(Cut::Upstream),
            status => Ok(status),
        }
    }

    pub fn head(&self) -> &ResponseHeader {
        self.upstream.resp_header().expect("next_head comes first")
    }

    /// Runs until the reply has ended. The caller has queued its final head for the app.
    pub async fn finish(
        mut self,
        app: &mut App,
        upload: &mut Upload<'_>,
        pool: &Pool,
    ) -> Result<(), Cut> {
        if self.upstream.was_upgraded() {
            // From here on a WebSocket is two bodies, each of which ends by closing.
            self.upstream.maybe_upgrade_body_writer();
            self.uploading = true;
        }
        self.end_reply_if_whole(app).await?;
        // An upstream that accepts a call early still gets all of it; one that refuses does not.
        let wants_upload = self.head().status.is_success();
        let wire = self.connection.wire.clone();
        let is_sending = |uploading: bool| uploading || wire.needs_flush();
        let was_upgraded = self.upstream.was_upgraded();
        while self.reply != Reply::Done
            || (wants_upload && is_sending(self.uploading) && !wire.write_failed())
            || (was_upgraded && !self.uploading && wire.needs_flush())
        {
            self.step(app, upload).await?;
        }
        self.upstream.respect_keepalive();
        if self.upstream.will_keepalive() && !is_sending(self.uploading) && !wire.write_failed() {
            let server_limit = idle_limit(self.head());
            pool.put(self.connection, server_limit);
        }
        Ok(())
    }

    /// Does one thing. Reads come before flushes, so that what is at hand leaves in one write.
    async fn step(&mut self, app: &mut App, upload: &mut Upload<'_>) -> Result<(), Cut> {
        let (upstream_wire, reply) = (&self.connection.wire, self.reply);
        // Once the body is whole, the read below only watches for the app to hang up.
        let reads_app = if self.uploading {
            upstream_wire.has_room()
        } else {
            reply != Reply::Done
        };
        let reads_upstream = reply != Reply::Done && app.wire.has_room();
        tokio::select! {
            biased;
            piece = app.session.read_body_or_idle(false), if reads_app => {
                let piece = piece.map_err(|error| blame_app(&error))?.unwrap_or_else(Bytes::new);
                self.send(&piece, app).await?;
                upload.keep(piece);
            }
            piece = read_reply(&mut self.upstream, reply), if reads_upstream => {
                let piece = piece.or(Err(Cut::Upstream))?;
                // An empty piece would be written as the last chunk.
                if !piece.is_empty() {
                    app.session.write_body(piece).await.or(Err(Cut::AppLeft))?;
                }
                match reply {
                    Reply::AwaitingHead => self.reply = Reply::Streaming,
                    _ => self.end_reply_if_whole(app).await?,
                }
            }
            // An upstream that stopped reading may still have answered, so only a read ends this.
            _ = upstream_wire.flush(), if upstream_wire.needs_flush() => {}
            flushed = app.wire.flush(), if app.wire.needs_flush() => flushed.or(Err(Cut::AppLeft))?,
            else => return Err(Cut::Upstream),
        }
        Ok(())
    }

    async fn send(&mut self, piece: &[u8], app: &mut App) -> Result<(), Cut> {
        if !piece.is_empty() {
            self.upstream
                .write_body(piece)
                .await
                .or(Err(Cut::Upstream))?;
        }
        if app.session.is_body_done() {
            self.uploading = false;
            self.upstream.finish_body().await.or(Err(Cut::Upstream))?;
            if self.upstream.was_upgraded() {
                self.reply = Reply::Done;
            }
        }
        Ok(())
    }

    async fn end_reply_if_whole(&mut self, app: &mut App) -> Result<(), Cut> {
        if self.upstream.is_body_done() {
            self.reply = Reply::Done;
            app.session.finish_body().await.or(Err(Cut::Upstream))?;
        }
        Ok(())
    }
}

/// A piece of the body, which is empty for a head or for mere framing.
async fn read_reply(upstream: &mut HttpSession, reply: Reply) -> pingora::Result<&[u8]> {
    match reply {
        Reply::AwaitingHead => upstream.read_response().await.map(|_| &[][..]),
        _ => upstream
            .read_body_ref()
            .await
            .map(Option::unwrap_or_default),
    }
}

fn blame_app(error: &pingora::Error) -> Cut {
    match error.etype() {
        ErrorType::ConnectionClosed | ErrorType::ReadError => Cut::AppLeft,
        _ => Cut::MalformedBody,
    }
}

/// From `Keep-Alive: timeout=5`.
fn idle_limit(head: &ResponseHeader) -> Option<Duration> {
    let parameters = head.headers.get(KEEP_ALIVE)?;
    let mut parameters = parameters.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}
