//! The demo's requests, as an app, a host and an agent would make them.

use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::went_wrong;
use crate::cli::{Fatal, print};
use crate::identity::exchange::GRANT_TYPE;
use crate::sandbox::Entry;

const RUN_WORKFLOW: &str = "workflows/executeWorkflow";

pub struct Calls {
    pub http: Client,
    pub proxy: String,
    pub sandbox: String,
}

#[derive(Clone)]
pub struct Caller<'a> {
    calls: &'a Calls,
    name: &'a str,
    credential: Option<String>,
    origin: &'a str,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome<'a> {
    /// With the subject that the API recorded.
    RanAs(&'a str),
    /// With the error's code.
    Refused(&'a str),
}

impl Calls {
    pub fn caller<'a>(&'a self, name: &'a str, credential: Option<String>) -> Caller<'a> {
        Caller {
            calls: self,
            name,
            credential,
            origin: &self.proxy,
        }
    }

    pub async fn jwt_of(&self, user: &str) -> Result<String, Fatal> {
        text(
            self.http
                .get(format!("{}/idp/token?sub={user}", self.sandbox)),
        )
        .await
    }

    /// Returns the handle.
    pub async fn grant(&self, jwt: &str, terms: &[(&str, &str)]) -> Result<String, Fatal> {
        let exchange = [
            ("grant_type", GRANT_TYPE),
            ("subject_token", jwt),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        let request = self
            .http
            .post(format!("{}/.swirls-proxy/token", self.proxy));
        let answer = text(request.form(&[&exchange, terms].concat())).await?;
        let answer: Value = serde_json::from_str(&answer).map_err(went_wrong)?;
        Ok(answer["access_token"]
            .as_str()
            .unwrap_or_default()
            .to_owned())
    }

    pub async fn revoke(&self, handle: &str) -> Result<(), Fatal> {
        let request = self
            .http
            .post(format!("{}/.swirls-proxy/revoke", self.proxy));
        text(request.form(&[("token", handle)])).await.map(drop)
    }

    /// For whom the API has run a workflow, the oldest first.
    async fn runs(&self) -> Result<Vec<String>, Fatal> {
        let trail = text(self.http.get(format!("{}/sandbox/trail", self.sandbox))).await?;
        let trail: Vec<Entry> = serde_json::from_str(&trail).map_err(went_wrong)?;
        let runs = trail.into_iter();
        let runs = runs.filter(|entry| entry.action == RUN_WORKFLOW && entry.status == 200);
        Ok(runs.filter_map(|entry| entry.subject).collect())
    }
}

impl Caller<'_> {
    /// The same caller, going round the proxy.
    pub fn directly(&self) -> Self {
        Self {
            origin: &self.calls.sandbox,
            ..self.clone()
        }
    }

    /// Shows the call, and checks it against the API's own record. Returns any execution's id.
    pub async fn run(&self, workflow: &str, expected: Outcome<'_>) -> Result<String, Fatal> {
        let Self { calls, origin, .. } = self;
        let runs_before = calls.runs().await?.len();
        let mut request = calls.http.post(format!("{origin}/api/rpc/{RUN_WORKFLOW}"));
        if let Some(credential) = &self.credential {
            request = request.bearer_auth(credential);
        }
        let request = request.json(&json!({"json": {"workflowId": workflow}}));
        let reply = request.send().await.map_err(went_wrong)?;
        let status = reply.status().as_u16();
        let answer: Value = reply.json().await.map_err(went_wrong)?;
        let field = |name| answer["json"][name].as_str().unwrap_or_default();

        let runs = calls.runs().await?;
        let (outcome, words) = match runs.get(runs_before) {
            Some(subject) => (Outcome::RanAs(subject), format!("ran as {subject}")),
            None => (Outcome::Refused(field("code")), field("code").to_owned()),
        };
        if outcome != expected {
            return Err(went_wrong(format_args!(
                "{workflow} was {outcome:?}, not {expected:?}: {answer}"
            )));
        }
        let way = match *origin == calls.proxy {
            true => "by the proxy",
            false => "directly",
        };
        print(format_args!(
            "   {:<10}{workflow:<12}{way:<14}{status} {words}",
            self.name
        ));
        Ok(field("executionId").to_owned())
    }
}

async fn text(request: RequestBuilder) -> Result<String, Fatal> {
    let reply = request.send().await;
    let reply = reply.and_then(|reply| reply.error_for_status());
    reply.map_err(went_wrong)?.text().await.map_err(went_wrong)
}
