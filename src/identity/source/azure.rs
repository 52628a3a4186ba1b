//! Azure's managed identities: on virtual machines, App Service, Container Apps and AKS.

use std::path::PathBuf;

use async_trait::async_trait;
use http::{HeaderValue, Method};
use tokio::time::Instant;
use url::form_urlencoded;

use super::endpoint::Endpoint;
use super::kind::{Opened, Source, unusable};
use super::secrets::read_secret;
use crate::base::host::with_scheme;
use crate::base::problem::Problem;
use crate::base::secret::Secret;
use crate::config::{SourceSetup, forms};
use crate::wire::net::Net;

const HOSTED_URL: &str = "IDENTITY_ENDPOINT";
const HOSTED_SECRET: &str = "IDENTITY_HEADER";
const TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";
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

#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct Keys {
    /// a user-assigned identity
    client_id: Option<String>,
}

pub fn open(setup: &SourceSetup<'_>) -> Opened {
    let (audience, Keys { client_id }) = (setup.required_audience()?, setup.keys()?);
    let client_id = client_id.or(setup.variable("AZURE_CLIENT_ID").map(str::to_owned));
    let hosted = setup
        .variable(HOSTED_URL)
        .zip(setup.variable(HOSTED_SECRET));
    if let (None, Some(token_file)) = (hosted, setup.variable(TOKEN_FILE)) {
        return open_federated(setup, audience, client_id, token_file);
    } else if let Some((host, variable)) = unsupported_host(setup) {
        let cause =
            format!("{variable} says that this is {host}, whose managed identity is not supported");
        let fix = "Have Azure's own tools write a JWT to a file, and name that in source.path";
        if !setup.has_url() {
            return unusable(cause, fix);
        }
        setup.warn(format!(
            "{cause}. Unless source.url stands in for it: {fix}."
        ));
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
    let mut endpoint = Endpoint {
        name: "Azure's identity endpoint",
        json_field: Some("access_token".to_owned()),
        is_transient: |status| matches!(status, 404 | 410 | 429 | 500..600),
        fix: "Check that the workload has a managed identity, and source.audience and source.client_id",
        ..Endpoint::metadata(url)
    };
    endpoint.headers.insert(header, value);
    Ok(Box::new(endpoint))
}

/// Each has a protocol of its own. These are the variables by which Azure's SDKs tell them apart.
fn unsupported_host(setup: &SourceSetup<'_>) -> Option<(&'static str, &'static str)> {
    let has = |name| setup.variable(name).is_some();
    let candidates: &[_] = match (has(HOSTED_URL), has(HOSTED_SECRET), has("MSI_ENDPOINT")) {
        (true, true, _) => &[("Service Fabric", "IDENTITY_SERVER_THUMBPRINT")],
        (true, false, _) => &[("Azure Arc", "IMDS_ENDPOINT")],
        (false, _, true) => &[("Azure ML", "MSI_SECRET"), ("Cloud Shell", "MSI_ENDPOINT")],
        (false, _, false) => &[],
    };
    candidates
        .iter()
        .copied()
        .find(|(_, variable)| has(variable))
}

/// AKS workload identity: Entra takes the pod's service account token as the client's secret.
struct Federated {
    endpoint: Endpoint,
    token_file: PathBuf,
    client_id: String,
    scope: String,
}

fn open_federated(
    setup: &SourceSetup<'_>,
    audience: &str,
    client_id: Option<String>,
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
    let own = format!(
        "{}/{tenant}/oauth2/v2.0/token",
        authority.trim_end_matches('/')
    );
    let url = match forms::url(&own) {
        Ok(_) => setup.endpoint(&own, Ok)?,
        Err(_) => return lacks("URL in AZURE_AUTHORITY_HOST", "Correct it, or unset it"),
    };
    let url = match setup.protected(url) {
        Ok(url) => url,
        Err(why) => {
            let fix = "The address comes from source.url, or else from AZURE_AUTHORITY_HOST";
            return unusable(
                format!("The token in {TOKEN_FILE} is not sent, since {why}"),
                fix,
            );
        }
    };
    Ok(Box::new(Federated {
        endpoint: Endpoint {
            name: "Microsoft Entra",
            method: Method::POST,
            json_field: Some("access_token".to_owned()),
            is_transient: |status| matches!(status, 429 | 500..600),
            fix: "Check that the identity has a federated credential for this service account, \
                  and source.audience and source.client_id",
            exposure: Some(
                "AKS mounts the identity's token in each container that is not told to skip it",
            ),
            ..Endpoint::get(url)
        },
        token_file: token_file.into(),
        client_id,
        scope: format!("{audience}/.default"),
    }))
}

#[async_trait]
impl Source for Federated {
    async fn fetch(&mut self, net: &Net, deadline: Instant) -> Result<Secret, Problem> {
        let assertion = read_secret(&self.token_file, TOKEN_FILE, deadline).await?;
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .append_pair("client_id", &self.client_id)
            .append_pair("scope", &self.scope)
            .append_pair(
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
            )
            .append_pair("client_assertion", assertion.expose())
            .finish();
        self.endpoint.body = Some(Secret::new(form));
        self.endpoint.only_secret = Some(assertion);
        self.endpoint.fetch(net, deadline).await
    }

    fn describe(&self) -> String {
        self.endpoint.describe()
    }

    fn exposure(&self) -> Option<&'static str> {
        self.endpoint.exposure
    }
}
