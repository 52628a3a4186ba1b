//! Where the pool's connections come from.

use async_trait::async_trait;
use prometheus::IntCounterVec;

use crate::base::problem::{Code, Problem};
use crate::config::UpstreamSettings;
pub use crate::wire::net::Dialled;
use crate::wire::net::{Net, display_url};

#[async_trait]
pub trait Dialler: Send + Sync {
    async fn dial(&self, offer_http2: bool) -> Result<Dialled, Failed>;
}

#[derive(Clone)]
pub struct Failed {
    pub problem: Problem,
    pub lacks_http1: bool,
}

pub struct NetDialler {
    pub net: Net,
    pub settings: UpstreamSettings,
    pub opened: IntCounterVec,
}

#[async_trait]
impl Dialler for NetDialler {
    async fn dial(&self, offer_http2: bool) -> Result<Dialled, Failed> {
        let (origin, limit) = (&self.settings.url, self.settings.connect_timeout);
        let dialled = self.net.dial(origin, offer_http2, limit).await;
        let dialled = dialled.map_err(|error| {
            let server = format!("the upstream {}", display_url(origin));
            let mut problem = error.problem(Code::UpstreamUnreachable, &server, "upstream.url");
            problem.fix += ". The call was not sent, so it is safe to repeat";
            Failed {
                problem,
                lacks_http1: error.lacks_http1(),
            }
        })?;
        let protocol = if dialled.is_http2 { "http2" } else { "http1" };
        self.opened.with_label_values(&[protocol]).inc();
        Ok(dialled)
    }
}
