//! Google Cloud's metadata server.

use http::HeaderValue;
use url::Url;

use super::Endpoint;
use crate::net::Net;

pub fn preset(net: &Net, mut url: Url, audience: Option<&str>) -> Endpoint {
    url.set_path("/computeMetadata/v1/instance/service-accounts/default/identity");
    url.query_pairs_mut()
        .extend_pairs(audience.map(|audience| ("audience", audience)))
        .append_pair("format", "full");
    let mut endpoint = Endpoint {
        name: "GCP's metadata server",
        is_transient: |status| matches!(status, 408 | 429 | 500 | 503 | 504),
        fix: "Check that the workload has a Google service account",
        ..Endpoint::get(&net.direct_client, url)
    };
    endpoint
        .headers
        .insert("metadata-flavor", HeaderValue::from_static("Google"));
    endpoint
}
