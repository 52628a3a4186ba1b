//! A few of Swirls' procedures, in oRPC's wire format and with the SDK's field names.

use axum::Json;
use axum::body::Bytes;
use axum::extract::Path;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::api::{Failure, as_caller, parse_body};
use super::chat;
use super::world::{Run, Shared, World, clipped, new_id, timestamp};

const ORGANISATION: &str = "org_sandbox";
const PROJECT: &str = "proj_sandbox";
/// Each id is `wf_` and the name. Any other runs too, so that users can try their own rules.
const WORKFLOWS: [&str; 3] = ["triage", "reply", "refund"];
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
    as_caller(&world, &headers, &procedure, |subject| {
        let output = run(&world, &procedure, subject, &parse_body(&body)?["json"])?;
        Ok(Json(envelope(output)).into_response())
    })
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
            let (runs, wanted) = (world.runs.lock(), text("workflowId"));
            let runs = (runs.iter()).filter(|(_, run)| wanted.is_none() || run.workflow == wanted);
            page(runs.map(|(id, run)| execution(id, run)).collect())
        }
        "workflows/executeWorkflow" => {
            let id = new_id("exec");
            let run = Run {
                subject: subject.to_owned(),
                workflow: text("workflowId"),
                started_at: timestamp(),
            };
            world.runs.lock().put(id.clone(), run);
            json!({"executionId": id})
        }
        "workflows/getExecution" => {
            let id = text("id").unwrap_or_default();
            let found = world.runs.lock().peek(&id).map(|run| execution(&id, run));
            found.ok_or(Failure::NotFound("No such execution"))?
        }
        "secrets/getSecretValues" => {
            json!([{"key": "EXAMPLE_SECRET", "hasValue": true, "kind": "block_var"}])
        }
        "secrets/listSecrets" => json!([{"name": "EXAMPLE_SECRET"}]),
        "agents/createWebSession" => {
            let id = chat::update(world, subject, None, |new| new.title = text("title"))?;
            json!({"sessionId": id})
        }
        "agents/listWebSessions" => chat::sessions(world, subject),
        "agents/getWebChatMessages" => {
            chat::messages(world, subject, &text("sessionId").unwrap_or_default())?
        }
        _ => return Err(Failure::NotFound("The sandbox has no such procedure")),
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

fn execution(id: &str, run: &Run) -> Value {
    json!({
        "id": id,
        "workflowId": run.workflow,
        "orgId": ORGANISATION,
        "userId": run.subject,
        "status": "completed",
        "error": null,
        "createdAt": run.started_at,
        "startedAt": run.started_at,
        "completedAt": run.started_at,
        "nodeExecutions": [],
    })
}

fn envelope(output: Value) -> Value {
    let mut dates = Vec::new();
    find_dates(&output, &mut vec![json!(DATE_TAG)], &mut dates);
    if dates.is_empty() {
        json!({"json": output})
    } else {
        json!({"json": output, "meta": dates})
    }
}

/// Collects the path of each field whose name ends in `At`, which is how Swirls names dates.
fn find_dates(value: &Value, path: &mut Vec<Value>, found: &mut Vec<Value>) {
    let children: Vec<(Value, &Value)> = match value {
        Value::Array(items) => (0..).map(Value::from).zip(items).collect(),
        Value::Object(fields) => fields.iter().map(|(key, v)| (json!(key), v)).collect(),
        _ => return,
    };
    for (step, child) in children {
        let is_date = step.as_str().is_some_and(|key| key.ends_with("At"));
        path.push(step);
        if is_date {
            found.push(json!(path));
        }
        find_dates(child, path, found);
        path.pop();
    }
}
