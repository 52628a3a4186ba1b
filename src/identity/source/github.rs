//! The OpenID Connect token of a GitHub Actions job.

use http::header::{AUTHORIZATION, HeaderMap};

use super::endpoint::Endpoint;
use super::kind::Opened;
use super::setup::Setup;
use crate::base::secret::Secret;

const URL: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";
const SECRET: &str = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";

pub const SECRET_VARIABLES: &[&str] = &[URL, SECRET];

pub fn open(setup: &Setup<'_>) -> Opened {
    let (url, secret) = (setup.variable(URL).zip(setup.variable(SECRET))).ok_or_else(|| {
        let fix = "Run in GitHub Actions, and give the job `permissions: id-token: write`";
        setup.invalid(format!("{URL} and {SECRET} are not both set. {fix}"))
    })?;
    let mut url = setup.endpoint(url, |url| setup.protected(url))?;
    if let Some(audience) = &setup.keys.audience {
        url.query_pairs_mut().append_pair("audience", audience);
    }
    let fix = "Check that the job has `permissions: id-token: write`";
    let bearer = Secret::new(secret).header("Bearer ");
    Ok(Box::new(Endpoint {
        headers: HeaderMap::from_iter(bearer.map(|value| (AUTHORIZATION, value))),
        is_transient: |status| matches!(status, 502..=504),
        ..Endpoint::new("GitHub's token service", url, Some("value"), fix)
    }))
}
