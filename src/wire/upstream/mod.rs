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
mod warm;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::header::USER_AGENT;
use tokio::time::{sleep, timeout};

pub use failure::Failure;
use failure::{Cut, Lost, MAY_HAVE_RUN};
pub use heads::Heads;
use link::Link;
pub use overseer::{Overseer, Seen};
use pool::{Need, Pool, Way};
pub use relay::Relay as Reply;
pub use request::Request;
use resend::Resends;
pub use trial::{TRIAL_PATH, trial};
pub use warm::Warm;

use crate::base::clock;
use crate::base::problem::{Code, Problem};
use crate::base::secret::Bearer;
use crate::config::UpstreamSettings;
use crate::telemetry::Metrics;
use crate::wire::net::Net;

const SHARE_WARMTH_EVERY: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// So that the upstream's logs can tell a probe from an app's call.
const PROBE_AGENT: &str = concat!("swirls-proxy/", env!("CARGO_PKG_VERSION"), " (probe)");

pub struct Upstream {
    heads: Heads,
    pool: Arc<Pool>,
    pub token_endpoint: Arc<Warm>,
    net: Net,
    settings: UpstreamSettings,
}

impl Upstream {
    pub fn new(net: Net, settings: &UpstreamSettings, metrics: &Metrics) -> Self {
        let dialler = pool::dialler(
            net.clone(),
            settings,
            Some(metrics.upstream_connections.clone()),
        );
        Self {
            heads: Heads::new(settings.url.value.clone()),
            pool: Pool::new(dialler, settings.clone(), true),
            token_endpoint: Warm::new(net.clone(), settings.clone()).into(),
            net,
            settings: settings.clone(),
        }
    }

    /// Sends `request`, or sends it again. `None` means that the overseer was outdated, and that
    /// nothing more was sent. A try that fails on the app's side is left in `unsettled`.
    pub async fn send(
        &self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
        unsettled: &mut Option<Reply>,
    ) -> Result<Option<Reply>, Failure> {
        let need = choice::need(request, overseer.bearer(), self.pool.http2()).await?;
        let (mut resends, within) = (Resends::default(), self.settings.connect_timeout);
        loop {
            let lost = match self.try_once(request, overseer, need, unsettled).await {
                Ok(reply) => return Ok(reply),
                Err(Cut::Failed(failure)) => return Err(failure),
                Err(Cut::Lost(lost)) => lost,
            };
            *unsettled = None;
            match lost {
                Lost::NeedsHttp1 => self.pool.give_up_http2(),
                // The other connections may be as dead.
                Lost::Silent => self.pool.start_afresh(),
                _ => {}
            }
            if !Box::pin(resends.allow(request, lost, within)).await {
                let earlier =
                    (request.may_have_run && !lost.may_have_run()).then_some(Lost::Broken);
                return Err(earlier.unwrap_or(lost).problem().into());
            }
        }
    }

    async fn try_once(
        &self,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
        need: Need,
        unsettled: &mut Option<Reply>,
    ) -> Result<Option<Reply>, Cut> {
        let holder = request.app.seat.holder();
        let way = match self.pool.take(need, holder) {
            // After a break, the other idle connections may be as dead.
            Some(way) if matches!(way, Way::Http2(_)) || !request.may_have_run => way,
            _ => match Box::pin(request.app.unless_left(self.pool.connect(need, holder))).await? {
                Ok(way) => way.ok_or(Lost::Unprocessed { was_first: true })?,
                Err(_) if request.may_have_run => return Err(Lost::Broken.problem().into()),
                Err(problem) => return Err(problem.into()),
            },
        };
        // It may have given up while we waited, and tried again: this one must not run too.
        if request.app.has_left() {
            return Err(Failure::AppLeft.into());
        }
        if overseer.is_outdated() {
            self.pool.put(way, None);
            return Ok(None);
        }
        request.sent = 0;
        let link = Link::start(way, request, &self.heads, overseer)?;
        let relay = unsettled.insert(Reply::new(link));
        request.tries += 1;
        let reply = match self.settings.response_timeout {
            None => relay.until_final_head(request, overseer, &self.heads).await,
            Some(limit) => {
                let reply = relay.until_final_head(request, overseer, &self.heads);
                (Box::pin(timeout(limit, reply)).await).map_err(|_| late(limit))?
            }
        };
        match reply {
            Ok(_) => request.may_have_run = false,
            Err(Cut::Lost(lost)) if !lost.may_have_run() => request.tries -= 1,
            Err(_) => {}
        }
        reply.map(|()| unsettled.take())
    }

    /// Passes `reply` to the app as it comes.
    pub async fn relay(
        &self,
        mut reply: Reply,
        request: &mut Request<'_>,
        overseer: &mut impl Overseer,
        unsettled: &mut Option<Reply>,
    ) -> Result<(), Failure> {
        match reply.finish(request, overseer, &self.heads).await {
            Ok(()) => reply.release(&self.pool),
            Err(Cut::Lost(lost)) => return Err(lost.problem().into()),
            Err(Cut::Failed(failure)) => {
                *unsettled = Some(reply);
                return Err(failure);
            }
        }
        Ok(())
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
                self.net.roots.withdrawn.notified().await;
                self.pool.start_afresh();
                (self.token_endpoint.pool()).inspect(|pool| pool.start_afresh());
            }
        };
        let share_warmth = async {
            loop {
                sleep(SHARE_WARMTH_EVERY).await;
                (self.token_endpoint.pool()).inspect(|pool| pool.stay_as_warm_as(&self.pool));
            }
        };
        let (upkeep, roots) = (self.pool.maintain(), self.net.roots.follow());
        tokio::join!(upkeep, roots, follow_trust, share_warmth);
    }
}

fn late(limit: Duration) -> Problem {
    let limit = clock::readable(limit);
    Code::UpstreamTimeout.because(
        format!("The upstream sent no reply within upstream.response_timeout, {limit}"),
        format!("{MAY_HAVE_RUN}, or raise that setting"),
    )
}
