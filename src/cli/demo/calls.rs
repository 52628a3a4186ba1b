//! The demo's requests, as an app, a host and an agent would make them, and their receipts.

use reqwest::{Client, Response};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe::Receiver;

use crate::cli::output::{print, word};
use crate::sandbox::{Error, Sandbox};

pub struct Calls {
    pub http: Client,
    pub proxy: String,
    pub sandbox: Sandbox,
}

impl Calls {
    pub async fn jwt_of(&self, user: &str) -> reqwest::Result<String> {
        let url = format!("{}/idp/token?sub={user}", self.sandbox.url);
        self.http.get(url).send().await?.text().await
    }

    /// Posts to one of the proxy's own endpoints.
    pub async fn ask(&self, endpoint: &str, form: &[(&str, &str)]) -> reqwest::Result<Response> {
        let url = format!("{}/.swirls-proxy/{endpoint}", self.proxy);
        (self.http.post(url).form(form).send().await?).error_for_status()
    }

    /// Shows the call, and checks it against the API's own record.
    pub async fn run(
        &self,
        (name, credential): (&str, Option<&str>),
        workflow: &str,
        (way, origin): (&str, &str),
        expected: &str,
    ) -> Result<(), Error> {
        let runs_before = self.sandbox.runs().len();
        let mut request = (self.http).post(format!("{origin}/api/rpc/workflows/executeWorkflow"));
        if let Some(credential) = credential {
            request = request.bearer_auth(credential);
        }
        let request = request.json(&json!({"json": {"workflowId": workflow}}));
        let reply = request.send().await?;
        let (status, answer) = (reply.status().as_u16(), reply.json::<Value>().await?);
        let outcome = match self.sandbox.runs().get(runs_before) {
            Some(run) => format!("{status} ran as {}", word(run["userId"].as_str())),
            None => format!("{status} {}", word(answer["json"]["code"].as_str())),
        };
        if outcome != expected {
            return Err(format!("{workflow} got {outcome}, not {expected}: {answer}").into());
        }
        print(format!("   {name:<10}{workflow:<12}{way:<14}{outcome}"));
        Ok(())
    }
}

/// Prints the trail's next call to the API, and returns its row.
pub async fn show_receipt(trail: &mut BufReader<Receiver>) -> Result<String, Error> {
    loop {
        let line = trail.lines().next_line().await?.unwrap_or_default();
        let line: Value = serde_json::from_str(&line)?;
        let is_own = (line["path"].as_str()).is_none_or(|path| path.starts_with("/.swirls-proxy/"));
        if line["event"] == "request" && !is_own {
            let outcome = (line["results"]["executionId"].as_str()).or(line["error"].as_str());
            let row = format!(
                "   {:<9} {:<11} {:<13} {}",
                word(line["subject"].as_str()),
                word(line["arguments"]["workflowId"].as_str()),
                word(line["label"].as_str()),
                word(outcome.or(Some(&line["status"].to_string()))),
            );
            print(&row);
            return Ok(row);
        }
    }
}
