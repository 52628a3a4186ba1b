//! The demo's requests, as an app, a host and an agent would make them, and their receipts.

use reqwest::{Client, Response};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe::Receiver;

use crate::cli::output::{print, word};
use crate::cli::trail::{Event, Line, table};
use crate::identity::exchange::GRANT_TYPE;
use crate::sandbox::{Error, Sandbox};

/// A caller's name and credential.
type Who<'a> = (&'a str, Option<&'a str>);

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

    /// Shows the terms, and trades a JWT or a handle for a handle with them.
    pub async fn grant(&self, credential: &str, terms: &[(&str, &str)]) -> Result<String, Error> {
        for (field, value) in terms {
            print(format!("   {field} = {value}"));
        }
        print("");
        let exchange = [
            ("grant_type", GRANT_TYPE),
            ("subject_token", credential),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        let reply = self.ask("token", &[&exchange, terms].concat()).await?;
        let reply: Value = reply.json().await?;
        Ok(reply["access_token"].as_str().ok_or("no handle")?.into())
    }

    /// Shows the call, checks it against the API's own record, and gives the execution's id.
    pub async fn run(
        &self,
        (name, credential): Who<'_>,
        workflow: &str,
        (way, origin): (&str, &str),
        expected: &str,
    ) -> Result<Value, Error> {
        let runs_before = self.sandbox.runs().len();
        let input = json!({"workflowId": workflow});
        let (status, answer) = (self.call(credential, origin, "executeWorkflow", input)).await?;
        let outcome = match self.sandbox.runs().get(runs_before) {
            Some(run) => format!("{status} ran as {}", word(run["userId"].as_str())),
            None => format!("{status} {}", word(answer["code"].as_str())),
        };
        show([name, workflow, way, &outcome], expected, &answer)?;
        Ok(answer["executionId"].clone())
    }

    pub async fn read(
        &self,
        (name, credential): Who<'_>,
        (which, id): (&str, &Value),
        expected: &str,
    ) -> Result<(), Error> {
        let input = json!({"id": id});
        let (status, answer) = (self.call(credential, &self.proxy, "getExecution", input)).await?;
        let told = word(answer["code"].as_str().or(answer["status"].as_str()));
        let outcome = format!("{status} {told}");
        show([name, "reads", which, &outcome], expected, &answer)
    }

    async fn call(
        &self,
        credential: Option<&str>,
        origin: &str,
        procedure: &str,
        input: Value,
    ) -> reqwest::Result<(u16, Value)> {
        let mut request = (self.http).post(format!("{origin}/api/rpc/workflows/{procedure}"));
        if let Some(credential) = credential {
            request = request.bearer_auth(credential);
        }
        let reply = request.json(&json!({"json": input})).send().await?;
        let status = reply.status().as_u16();
        Ok((status, reply.json::<Value>().await?["json"].clone()))
    }
}

fn show(
    [name, what, how, outcome]: [&str; 4],
    expected: &str,
    answer: &Value,
) -> Result<(), Error> {
    if outcome != expected {
        return Err(format!("{name} got {outcome}, not {expected}: {answer}").into());
    }
    print(format!("   {name:<10}{what:<12}{how:<15}{outcome}"));
    Ok(())
}

/// Prints the trail's next call to the API, and returns its outcome.
pub async fn show_receipt(trail: &mut BufReader<Receiver>) -> Result<String, Error> {
    loop {
        let line = trail.lines().next_line().await?.unwrap_or_default();
        let line = Line::parse(line.as_bytes()).ok_or("the trail has a damaged line")?;
        if let (Event::Request, Some((_, path))) = (line.event, line.call()) {
            let (subject, label) = (word(line.subject.as_deref()), table::label(&line));
            let workflow = (line.arguments.as_ref()).and_then(|all| all.get("workflowId")?.text());
            let run = (line.results.as_ref()).and_then(|all| all.get("executionId")?.text());
            let call = word(workflow.or(path.rsplit('/').next()));
            let status = line.status.unwrap_or_default().to_string();
            let outcome = word(run.or(line.error.as_deref()).or(Some(&status)));
            print(format!("   {subject:<9} {call:<13} {label:<19} {outcome}"));
            return Ok(outcome);
        }
    }
}
