//! A harmless call that shows whether the upstream takes a token.

use http::header::AUTHORIZATION;
use url::Url;

use crate::base::secret::Bearer;
use crate::wire::net::Net;

/// A procedure that only reads.
pub const TRIAL_PATH: &str = "/api/rpc/projects/listProjects";

pub fn trial(net: &Net, origin: &Url, bearer: &Bearer) -> reqwest::RequestBuilder {
    let mut url = origin.clone();
    url.set_path(TRIAL_PATH);
    (net.client.post(url))
        .header(AUTHORIZATION, bearer.header())
        .json(&serde_json::json!({"json": {}}))
}
