//! Azure's managed identities: on virtual machines, App Service, Container Apps and AKS.

use std::path::PathBuf;

use async_trait::async_trait;
use http::HeaderValue;
use tokio::time::Instant;
use url::form_urlencoded;

use super::endpoint::Endpoint;
use super::kind::{Opened, Source, unusable};
use super::secrets::read_secret;
use super::setup::{Setup, needed};
use crate::base::host::with_scheme;
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::wire::net::Net;

const HOSTED_URL: &str = "IDENTITY_ENDPOINT";
const HOSTED_SECRET: &str = "IDENTITY_HEADER";
const TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";
const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const FIELD: Option<&str> = Some("access_token");
const ENTRA: &str = "https://login.microsoftonline.com";
const ON_A_VM: &str = "http://169.254.169.254/metadata/identity/oauth2/token";

/// `MSI_*` are the older names.
pub const SECRET_VARIABLES: &[&str] = &[
    HOSTED_URL,
    HOSTED_SECRET,
    "MSI_ENDPOINT",
    "MSI_SECRET",
    TOKEN_FILE,
];

pub fn open(setup: &Setup<'_>) -> Opened {
    let audience = &needed(&setup.keys.audience, "audience")?;
    let client_id = (setup.keys.client_id.as_deref()).or(setup.variable("AZURE_CLIENT_ID"));
    let hosted = setup
        .variable(HOSTED_URL)
        .zip(setup.variable(HOSTED_SECRET));
    if let (None, Some(token_file)) = (hosted, setup.variable(TOKEN_FILE)) {
        return open_federated(setup, audience, client_id, token_file);
    }
    // By these, Azure's SDKs know the hosts that have a protocol of their own.
    let signs: &[_] = match hosted {
        Some(_) => &["IDENTITY_SERVER_THUMBPRINT"],
        None => &["IMDS_ENDPOINT", "MSI_ENDPOINT"],
    };
    if let Some(sign) = signs.iter().find(|name| setup.variable(name).is_some())
        && setup.keys.url.is_none()
    {
        let hosts = "Azure Arc, Azure ML, Cloud Shell and Service Fabric";
        let fix = "Have Azure's own tools write a JWT to a file, and name that in source.path";
        return unusable(format!("{sign} is set, but {hosts} are not supported"), fix);
    }
    let mut url = setup.endpoint(hosted.map_or(ON_A_VM, |(url, _)| url), Ok)?;
    let secret = hosted.map(|(_, secret)| Secret::new(secret));
    let (version, header, value) = match secret.and_then(|secret| secret.header("")) {
        Some(secret) => ("2019-08-01", "x-identity-header", secret),
        None => ("2018-02-01", "metadata", HeaderValue::from_static("true")),
    };
    url.query_pairs_mut()
        .append_pair("api-version", version)
        .append_pair("resource", audience)
        .extend_pairs(client_id.map(|id| ("client_id", id)));
    let fix = "Check that the workload has a managed identity, and source.audience and \
               source.client_id";
    let mut endpoint = Endpoint::new("Azure's identity endpoint", url, FIELD, fix).metadata();
    endpoint.is_transient = |status| matches!(status, 404 | 410 | 429 | 500..600);
    endpoint.headers.insert(header, value);
    Ok(Box::new(endpoint))
}

/// AKS workload identity: Entra takes the pod's service account token as the client's secret.
struct Federated {
    endpoint: Endpoint,
    token_file: PathBuf,
    /// All of it but the token.
    form: String,
}

fn open_federated(
    setup: &Setup<'_>,
    audience: &str,
    client_id: Option<&str>,
    token_file: &str,
) -> Opened {
    let lacks =
        |what: &str, fix| unusable(format!("{TOKEN_FILE} is set, but there is no {what}"), fix);
    let Some(client_id) = client_id else {
        let fix = "Annotate the service account with azure.workload.identity/client-id, or set source.client_id";
        return lacks("AZURE_CLIENT_ID", fix);
    };
    let Some(tenant) = setup.variable("AZURE_TENANT_ID") else {
        return lacks("AZURE_TENANT_ID", "Set it to the identity's tenant");
    };
    let authority = setup.variable("AZURE_AUTHORITY_HOST").unwrap_or(ENTRA);
    let authority = with_scheme("https", authority);
    let authority = authority.trim_end_matches('/');
    let own = format!("{authority}/{tenant}/oauth2/v2.0/token");
    let url = setup.endpoint(&own, |url| setup.protected(url))?;
    let fix = "Check that the identity has a federated credential for this service account, and \
               source.audience and source.client_id";
    let mut endpoint = Endpoint::new("Microsoft Entra", url, FIELD, fix);
    endpoint.is_transient = |status| matches!(status, 429 | 500..600);
    let form = form_urlencoded::Serializer::new(String::new())
        .append_pair("grant_type", "client_credentials")
        .append_pair("client_id", client_id)
        .append_pair("scope", &format!("{audience}/.default"))
        .append_pair("client_assertion_type", ASSERTION_TYPE)
        .finish();
    Ok(Box::new(Federated {
        endpoint,
        token_file: token_file.into(),
        form,
    }))
}

#[async_trait]
impl Source for Federated {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        let assertion = read_secret(&self.token_file, TOKEN_FILE, deadline).await?;
        let form = form_urlencoded::Serializer::new(self.form.clone())
            .append_pair("client_assertion", assertion.expose())
            .finish();
        let mut request = self.endpoint.clone().posting(form);
        request.secrets.push(assertion);
        request.fetch(net, deadline).await
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }
}
