//! Where the pool's connections come from.

use futures_util::future::BoxFuture;
use prometheus::IntCounterVec;

use crate::base::problem::{Code, Problem};
use crate::config::UpstreamSettings;
use crate::wire::net::{Dialled, Net, Wish, display_url};

pub type Dialler = Box<dyn Fn(Wish) -> BoxFuture<'static, Result<Dialled, Problem>> + Send + Sync>;

pub fn dialler(net: Net, settings: &UpstreamSettings, opened: Option<IntCounterVec>) -> Dialler {
    let (origin, limit) = (settings.url.value.clone(), settings.connect_timeout);
    Box::new(move |wish| {
        let (net, origin, opened) = (net.clone(), origin.clone(), opened.clone());
        Box::pin(async move {
            let dialled = net.dial(&origin, wish, limit).await;
            let dialled = dialled.map_err(|error| {
                let server = format!("the upstream {}", display_url(&origin));
                let mut problem = error.problem(Code::UpstreamUnreachable, &server, "upstream.url");
                problem.fix += ". The call was not sent, so it is safe to repeat";
                problem
            })?;
            let protocol = if dialled.is_http2 { "http2" } else { "http1" };
            opened.inspect(|opened| opened.with_label_values(&[protocol]).inc());
            Ok(dialled)
        })
    })
}
