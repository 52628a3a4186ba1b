//! The demo's requests, as an app, a host and an agent would make them.

use reqwest::{Client, Response};
use serde_json::{Value, json};

use crate::cli::print;
use crate::identity::exchange::GRANT_TYPE;
use crate::sandbox::{Error, Sandbox};

const RUN_WORKFLOW: &str = "workflows/executeWorkflow";

pub struct Calls {
    pub http: Client,
    pub proxy: String,
    pub sandbox: Sandbox,
}

/// A name, and the credential that its calls bring.
pub struct Caller(pub &'static str, pub Option<String>);

pub enum Way {
    ByProxy,
    Directly,
}

impl Calls {
    pub async fn jwt_of(&self, user: &str) -> Result<String, Error> {
        let url = format!("{}/idp/token?sub={user}", self.sandbox.url);
        Ok(self.http.get(url).send().await?.text().await?)
    }

    /// Returns the handle.
    pub async fn grant(&self, jwt: &str, terms: &[(&str, &str)]) -> Result<String, Error> {
        let exchange = [
            ("grant_type", GRANT_TYPE),
            ("subject_token", jwt),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        let reply = self.ask("token", &[&exchange, terms].concat()).await?;
        let answer: Value = reply.json().await?;
        Ok(answer["access_token"].as_str().ok_or("no handle")?.into())
    }

    /// Posts to one of the proxy's own endpoints.
    pub async fn ask(&self, endpoint: &str, form: &[(&str, &str)]) -> reqwest::Result<Response> {
        let url = format!("{}/.swirls-proxy/{endpoint}", self.proxy);
        (self.http.post(url).form(form).send().await?).error_for_status()
    }

    /// Shows the call, and checks it against the API's own record. Returns any execution's id.
    pub async fn run(
        &self,
        Caller(name, credential): &Caller,
        workflow: &str,
        way: Way,
        expected: &str,
    ) -> Result<String, Error> {
        let (origin, way) = match way {
            Way::ByProxy => (&self.proxy, "by the proxy"),
            Way::Directly => (&self.sandbox.url, "directly"),
        };
        let runs_before = self.sandbox.runs().len();
        let mut request = self.http.post(format!("{origin}/api/rpc/{RUN_WORKFLOW}"));
        if let Some(credential) = credential {
            request = request.bearer_auth(credential);
        }
        let request = request.json(&json!({"json": {"workflowId": workflow}}));
        let reply = request.send().await?;
        let status = reply.status().as_u16();
        let answer: Value = reply.json().await?;
        let field = |name| answer["json"][name].as_str().unwrap_or_default();

        let outcome = match self.sandbox.runs().get(runs_before) {
            Some(subject) => format!("{status} ran as {subject}"),
            None => format!("{status} {}", field("code")),
        };
        if outcome != expected {
            return Err(format!("{workflow} got {outcome}, not {expected}: {answer}").into());
        }
        print(format_args!(
            "   {name:<10}{workflow:<12}{way:<14}{outcome}"
        ));
        Ok(field("executionId").to_owned())
    }
}
