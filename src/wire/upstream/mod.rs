//! Takes a request and gives a reply. It dials, keeps connections, and knows what is safe to resend.

mod choice;
mod failure;
mod heads;
mod http2;
mod link;
mod overseer;
mod pool;
mod relay;
mod request;
mod resend;
mod trial;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::header::USER_AGENT;

pub use failure::Failure;
use failure::{Cut, Lost};
pub use heads::Heads;
pub use overseer::{Overseer, Seen};
use pool::{Need, NetDialler, Pool, Way};
use relay::{Parties, Relay};
pub use request::{Request, Unread};
use resend::Resends;
pub use trial::{TRIAL_PATH, trial};

use crate::base::secret::Bearer;
use crate::config::UpstreamSettings;
use crate::telemetry::Metrics;
use crate::wire::net::Net;

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// So that the upstream's logs can tell a probe from an app's call.
const PROBE_AGENT: &str = concat!("swirls-proxy/", env!("CARGO_PKG_VERSION"), " (probe)");

pub struct Upstream {
    heads: Heads,
    pool: Arc<Pool>,
    net: Net,
    connect_timeout: Duration,
    response_timeout: Option<Duration>,
}

/// A reply whose final head has come.
pub struct Reply(Relay);

impl Upstream {
    pub fn new(net: Net, settings: &UpstreamSettings, metrics: &Metrics) -> Self {
        let dialler = NetDialler {
            net: net.clone(),
            settings: settings.clone(),
            opened: metrics.upstream_connections.clone(),
        };
        Self {
            heads: Heads::new(settings.url.value.clone()),
            pool: Pool::new(dialler, settings.clone()),
            net,
            connect_timeout: settings.connect_timeout,
            response_timeout: settings.response_timeout,
        }
    }

    /// Sends `request`, or sends it again. `None` means that the overseer was outdated, and that
    /// nothing more was sent.
    pub async fn send(
        &self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
    ) -> Result<Option<Reply>, Failure> {
        let need = match self.pool.offers_http2() {
            true => choice::need(request, self.pool.expects_http2()).await?,
            false => Need::Http1,
        };
        let mut resends = Resends::within(self.connect_timeout);
        let mut pooled = self.pool.take(need);
        loop {
            let way = match pooled.take() {
                Some(way) => way,
                None => Box::pin(self.connect(request, need, &mut resends)).await?,
            };
            // It may have given up while we waited, and tried again: this one must not run too.
            if request.app.has_left() {
                return Err(Failure::AppLeft);
            }
            if overseer.is_outdated() {
                self.pool.put_back(way);
                return Ok(None);
            }
            let mut parties = Parties {
                request,
                overseer,
                heads: &self.heads,
            };
            let cut = match Relay::start(way, &mut parties) {
                Ok(mut relay) => match self.until_final_head(&mut relay, &mut parties).await {
                    Ok(()) => {
                        request.may_have_run = false;
                        return Ok(Some(Reply(relay)));
                    }
                    Err(cut) => cut,
                },
                Err(cut) => cut,
            };
            match cut {
                Cut::Upstream(lost) if resends.allow(request, lost) => {}
                Cut::Upstream(_) if request.may_have_run => return Err(Lost::Broken.into()),
                cut => return Err(cut.into()),
            }
        }
    }

    async fn connect(
        &self,
        request: &mut Request<'_>,
        need: Need,
        resends: &mut Resends,
    ) -> Result<Way, Failure> {
        loop {
            let connected = async {
                resends.pause().await;
                match self.pool.take(need) {
                    // After a break, the other idle connections may be as dead.
                    Some(way) if matches!(way, Way::Http2(_)) || !request.may_have_run => {
                        Ok(Some(way))
                    }
                    _ => self.pool.connect(need).await,
                }
            };
            let lost = match request.app.unless_left(connected).await? {
                Ok(Some(way)) => return Ok(way),
                Ok(None) if resends.allow_another_dial() => continue,
                _ if request.may_have_run => Lost::Broken,
                Ok(None) => Lost::Unprocessed { was_first: true },
                Err(problem) => return Err(problem.into()),
            };
            return Err(lost.into());
        }
    }

    async fn until_final_head(
        &self,
        relay: &mut Relay,
        parties: &mut Parties<'_, '_, impl Overseer>,
    ) -> Result<(), Cut> {
        match self.response_timeout {
            None => relay.until_final_head(parties).await,
            Some(limit) => Box::pin(tokio::time::timeout(limit, relay.until_final_head(parties)))
                .await
                .unwrap_or(Err(Cut::Late(limit))),
        }
    }

    /// Passes `reply` to the app as it comes.
    pub async fn relay(
        &self,
        Reply(relay): Reply,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
    ) -> Result<(), Failure> {
        let mut parties = Parties {
            request,
            overseer,
            heads: &self.heads,
        };
        Ok(relay.finish(&mut parties, &self.pool).await?)
    }

    /// The status that `bearer` gets on the trial call, if any comes in time. The rest is not read.
    pub async fn probe(&self, bearer: &Bearer) -> Option<StatusCode> {
        let request = trial(&self.net, &self.heads.url, bearer).header(USER_AGENT, PROBE_AGENT);
        Some(request.timeout(PROBE_TIMEOUT).send().await.ok()?.status())
    }

    /// Background upkeep. It never returns.
    pub async fn maintain(&self) {
        let follow_trust = async {
            loop {
                self.net.trust_withdrawn().await;
                self.pool.start_afresh();
            }
        };
        tokio::join!(self.pool.maintain(), follow_trust);
    }
}

impl Reply {
    pub fn status(&self) -> StatusCode {
        self.0.status()
    }
}
