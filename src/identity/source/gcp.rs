//! Google Cloud's metadata server.

use http::HeaderValue;

use super::endpoint::Endpoint;
use super::kind::{Opened, unusable};
use crate::base::host::with_scheme;
use crate::config::{SourceSetup, forms};
use crate::wire::net::display_url;

/// Google's own libraries obey these. The second is the older name.
const HOST_VARIABLES: [&str; 2] = ["GCE_METADATA_HOST", "GCE_METADATA_ROOT"];

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let audience = setup.required_audience()?;
    let mut own = "http://metadata.google.internal".to_owned();
    let named = (HOST_VARIABLES.iter()).find_map(|name| Some((name, setup.variable(name)?)));
    if let Some((name, host)) = named {
        match forms::url(&with_scheme("http", host)) {
            Ok(url) => {
                own = display_url(&url);
                if setup.has_url() {
                    setup.warn(format!(
                        "source.url is used in place of {own}, which {name} names. Remove one."
                    ));
                }
            }
            Err(_) if setup.has_url() => {}
            Err(_) => {
                return unusable(
                    format!("{name} names no host"),
                    "Write HOST or HOST:PORT, or unset it",
                );
            }
        }
    }
    let mut url = setup.endpoint(&own, Ok)?;
    url.set_path("/computeMetadata/v1/instance/service-accounts/default/identity");
    url.query_pairs_mut()
        .append_pair("audience", audience)
        .append_pair("format", "full");
    let mut endpoint = Endpoint {
        name: "GCP's metadata server",
        is_transient: |status| matches!(status, 408 | 429 | 500 | 503 | 504),
        fix: "Check that the workload has a Google service account",
        ..Endpoint::metadata(url)
    };
    endpoint
        .headers
        .insert("metadata-flavor", HeaderValue::from_static("Google"));
    Ok(Box::new(endpoint))
}
