//! A ready connection to the token endpoint, so that a new user's first call waits for no handshake.

use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::http2::Stream;
use super::pool::{self, Need, Pool, Way};
use crate::base::shares::Holder;
use crate::config::UpstreamSettings;
use crate::wire::http1::Progress;
use crate::wire::net::{MAX_REPLY_BYTES, Net, own_headers};

pub struct Warm {
    net: Net,
    settings: UpstreamSettings,
    kept: Mutex<Option<Kept>>,
}

/// The endpoint, its pool, and that one's upkeep.
type Kept = (Url, Arc<Pool>, AbortOnDropHandle<()>);

impl Warm {
    pub(super) fn new(net: Net, settings: UpstreamSettings) -> Self {
        let kept = Mutex::default();
        Self {
            net,
            settings,
            kept,
        }
    }

    /// From now on, and in place of any other.
    pub fn keep(&self, endpoint: &Url) {
        let mut kept = self.kept.lock();
        if kept.as_ref().is_none_or(|(url, ..)| url != endpoint) {
            kept.as_ref().inspect(|(_, old, _)| old.start_afresh());
            let mut settings = self.settings.clone();
            settings.url.value = endpoint.clone();
            let dialler = pool::dialler(self.net.clone(), &settings, None);
            let pool = Pool::new(dialler, settings, false);
            let maintained = pool.clone();
            let upkeep = tokio::spawn(async move { maintained.maintain().await });
            *kept = Some((endpoint.clone(), pool, AbortOnDropHandle::new(upkeep)));
        }
    }

    pub(super) fn pool(&self) -> Option<Arc<Pool>> {
        Some(self.kept.lock().as_ref()?.1.clone())
    }

    /// `None` if no HTTP/2 connection is ready for it, or that one fails.
    pub async fn send(&self, request: &reqwest::Request) -> Option<reqwest::Response> {
        self.keep(request.url());
        let Way::Http2(seat) = self.pool()?.take(Need::Any, Holder::PROXY)? else {
            return None;
        };
        let body = request.body()?.as_bytes()?;
        let head = Request::post(request.url().as_str()).header(CONTENT_LENGTH, body.len());
        let mut head = head.body(()).ok()?;
        (head.headers_mut()).extend(own_headers().into_iter().chain(request.headers().clone()));
        let mut stream = Stream::start(seat, head, true).ok()?;
        stream.write_body(body, true);
        let mut reply = Response::new(Vec::new());
        while !stream.is_reply_whole() && reply.body().len() <= MAX_REPLY_BYTES {
            if let Progress::Piece(piece) = stream.advance(MAX_REPLY_BYTES).await.ok()? {
                reply.body_mut().extend(piece);
            }
        }
        let head = stream.head()?;
        (*reply.status_mut(), *reply.headers_mut()) = (head.status, head.headers.clone());
        Some(reply.into())
    }
}
