//! Google Cloud's metadata server.

use http::HeaderValue;

use super::endpoint::Endpoint;
use super::kind::Opened;
use super::setup::{Setup, needed};
use crate::base::host::with_scheme;

/// Google's own libraries obey these. The second is the older name.
const HOST_VARIABLES: [&str; 2] = ["GCE_METADATA_HOST", "GCE_METADATA_ROOT"];

pub fn open(setup: &Setup<'_>) -> Opened {
    let host = setup.inputs.variable(&HOST_VARIABLES);
    let own = with_scheme("http", host.unwrap_or("metadata.google.internal"));
    let mut url = setup.endpoint(&own, Ok)?;
    url.set_path("/computeMetadata/v1/instance/service-accounts/default/identity");
    url.query_pairs_mut()
        .append_pair("audience", &needed(&setup.keys.audience, "audience")?)
        .append_pair("format", "full");
    let fix = "Check that the workload has a Google service account";
    let mut endpoint = Endpoint::new("GCP's metadata server", url, None, fix).metadata();
    endpoint.is_transient = |status| matches!(status, 408 | 429 | 500 | 503 | 504);
    let flavor = HeaderValue::from_static("Google");
    endpoint.headers.insert("metadata-flavor", flavor);
    Ok(Box::new(endpoint))
}
