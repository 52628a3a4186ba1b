//! A few of Swirls' procedures, in oRPC's wire format and with the SDK's field names.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::body::Bytes;
use axum::extract::Path;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::api::{Failure, as_caller, not_found, parse_body};
use super::chat;
use super::runs::Run;
use super::world::{Shared, World, clipped, new_id};

const ORGANISATION: &str = "org_sandbox";
const PROJECT: &str = "proj_sandbox";
/// Each id is `wf_` and the name. Any other runs too, so that users can try their own rules.
const WORKFLOWS: [&str; 3] = ["triage", "reply", "refund"];
const EXECUTE: &str = "workflows/executeWorkflow";
const LONG_AGO: &str = "2025-01-01T00:00:00.000Z";
/// oRPC's tag for a value that the client is to turn into a `Date`.
const DATE_TAG: u8 = 1;

pub async fn call(
    world: Shared,
    Path(path): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    // Swirls' docs also spell a procedure `namespace.method`.
    let procedure = path.trim_end_matches('/').replace('.', "/");
    let mut delay_ms = 0;
    let reply = as_caller(&world, &headers, &procedure, |subject| {
        let input = &parse_body(&body)?["json"];
        let output = run(&world, &procedure, subject, input)?;
        if procedure == EXECUTE {
            delay_ms = world.script(&input["workflowId"]).start_ms;
        }
        let meta = dates(&output, &[DATE_TAG.into()]);
        Ok(Json(json!({"json": output, "meta": meta})).into_response())
    });
    if delay_ms > 0 {
        tokio::time::sleep(Duration::from_millis(delay_ms.into())).await;
    }
    reply
}

fn run(world: &World, procedure: &str, subject: &str, input: &Value) -> Result<Value, Failure> {
    let text = |field: &str| input[field].as_str().map(clipped);
    Ok(match procedure {
        "projects/listProjects" => json!([{
            "id": PROJECT,
            "name": "Sandbox",
            "activeDeploymentId": null,
            "anvilKeySetId": null,
            "traceContentPolicy": "off",
            "createdAt": LONG_AGO,
            "orgId": ORGANISATION,
            // Not a fixed owner: it lets a test see whom the call was made as.
            "userId": subject,
        }]),
        "workflows/listWorkflows" => page(WORKFLOWS.map(|name| workflow(name, subject)).into()),
        "workflows/listRunnableWorkflows" => json!({"results": WORKFLOWS.map(runnable)}),
        "projects/listExecutions" => {
            let wanted = &input["workflowId"];
            let mut runs = Vec::from_iter(world.runs.lock().iter().map(|(_, run)| run.summary()));
            runs.retain(|run| wanted.is_null() || run["workflowId"] == *wanted);
            page(runs)
        }
        EXECUTE => {
            let id = new_id("exec");
            let run = Run {
                facts: json!({
                    "id": id,
                    "workflowId": text("workflowId"),
                    "orgId": ORGANISATION,
                    "userId": subject,
                    "error": null,
                    "nodeExecutions": [],
                }),
                script: world.script(&input["workflowId"]),
                started: SystemTime::now(),
            };
            world.runs.lock().put(id.clone(), run);
            json!({"executionId": id})
        }
        "workflows/getExecution" => {
            let id = text("id").unwrap_or_default();
            let run = world.runs.lock().peek(&id).map(Run::with_output);
            run.ok_or(not_found("No such execution"))?
        }
        "secrets/getSecretValues" => {
            json!([{"key": "EXAMPLE_SECRET", "hasValue": true, "kind": "block_var"}])
        }
        "secrets/listSecrets" => json!([{"name": "EXAMPLE_SECRET"}]),
        "agents/createWebSession" => {
            let id = new_id("session");
            chat::update(world, subject, &id, |new| new.title = text("title"))?;
            json!({"sessionId": id})
        }
        "agents/listWebSessions" => {
            let sessions = world.sessions.lock();
            let own = (sessions.iter().filter(|(_, one)| one.owner == subject)).map(
                |(id, one)| json!({"sessionId": id, "title": one.title, "updatedAt": one.updated_at}),
            );
            json!({"sessions": Vec::from_iter(own)})
        }
        "agents/getWebChatMessages" => {
            let id = text("sessionId").unwrap_or_default();
            json!({"messages": chat::find(world, subject, &id)?.messages})
        }
        _ => return Err(not_found("The sandbox has no such procedure")),
    })
}

/// Everything, as one page.
fn page(results: Vec<Value>) -> Value {
    json!({
        "pagination": {
            "startCursor": null,
            "endCursor": null,
            "hasNextPage": false,
            "hasPreviousPage": false,
        },
        "totalCount": results.len(),
        "results": results,
    })
}

fn workflow(name: &str, subject: &str) -> Value {
    let workflow = json!({
        "id": format!("wf_{name}"),
        "name": name,
        "projectId": PROJECT,
        "orgId": ORGANISATION,
        "userId": subject,
        "createdAt": LONG_AGO,
    });
    let mut snapshot = workflow.clone();
    snapshot["id"] = format!("snap_{name}").into();
    snapshot["workflowId"] = workflow["id"].clone();
    snapshot["label"] = name.into();
    snapshot["description"] = Value::Null;
    json!({"workflow": workflow, "snapshot": snapshot, "versionCount": 1, "isActiveDeployment": true})
}

fn runnable(name: &str) -> Value {
    json!({
        "id": format!("wf_{name}"),
        "name": name,
        "label": name,
        "description": null,
        "entryNode": null,
        "lastExecution": null,
    })
}

/// The path of each field whose name ends in `At`, which is how Swirls names dates.
fn dates(value: &Value, path: &[Value]) -> Vec<Value> {
    let below = |step: Value, child| dates(child, &[path, &[step]].concat());
    match (value, path.last().and_then(Value::as_str)) {
        // A workflow's own JSON has no types but JSON's.
        (_, Some("output")) => Vec::new(),
        (Value::Array(items), _) => (0..)
            .zip(items)
            .flat_map(|(n, v)| below(n.into(), v))
            .collect(),
        (Value::Object(fields), _) => fields
            .iter()
            .flat_map(|(k, v)| below(json!(k), v))
            .collect(),
        (Value::String(_), Some(key)) if key.ends_with("At") => vec![path.into()],
        _ => Vec::new(),
    }
}
