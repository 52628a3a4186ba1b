//! The demo's steps. Each is checked as it is shown.

use serde_json::Value;
use tokio::io::BufReader;
use tokio::net::unix::pipe::Receiver;

use super::calls::{Calls, show_receipt};
use crate::cli::output::print;
use crate::identity::exchange::GRANT_TYPE;
use crate::sandbox::Error;

pub const POLICY: [&str; 2] = [
    "projects.listProjects",
    "workflows.executeWorkflow workflowId=wf_triage|wf_reply",
];
const GRANT: [(&str, &str); 3] = [
    ("allow", "workflows.executeWorkflow workflowId=wf_reply"),
    ("limit", "1 workflows.executeWorkflow"),
    ("label", "ticket-42"),
];

pub async fn walk(calls: &Calls, receipts: &mut BufReader<Receiver>) -> Result<(), Error> {
    let (proxy, sandbox) = (&calls.proxy, &calls.sandbox.url);
    let (by_proxy, directly) = (("by the proxy", &**proxy), ("directly", &**sandbox));
    print("The real proxy, in front of a local stand-in for Swirls and an identity provider.\n");
    print(format!("   app --> proxy {proxy} --> sandbox {sandbox}"));

    print("\n1. The app has no credential. The proxy gets a token and attaches it.\n");
    let app = ("app", None);
    calls
        .run(app, "wf_triage", directly, "401 UNAUTHORIZED")
        .await?;
    calls
        .run(app, "wf_triage", by_proxy, "200 ran as workload")
        .await?;

    print("\n2. With a user's JWT it acts as that user, on the workflows that its policy names.\n");
    print(format!("   allow = {}\n", POLICY[1]));
    let (alices_jwt, bobs_jwt) = (calls.jwt_of("alice").await?, calls.jwt_of("bob").await?);
    let alice = ("alice", Some(&*alices_jwt));
    calls
        .run(alice, "wf_triage", by_proxy, "200 ran as alice")
        .await?;
    calls
        .run(alice, "wf_payroll", by_proxy, "403 POLICY_DENIED")
        .await?;

    print("\n3. The host trades bob's JWT for a handle, and gives an agent only that.\n");
    for (field, value) in GRANT {
        print(format!("   {field} = {value}"));
    }
    print("");
    let exchange = [
        ("grant_type", GRANT_TYPE),
        ("subject_token", &bobs_jwt),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
    ];
    let reply = calls.ask("token", &[exchange, GRANT].concat()).await?;
    let reply: Value = reply.json().await?;
    let handle = reply["access_token"].as_str().ok_or("no handle")?;
    let agent = ("agent", Some(handle));
    calls
        .run(agent, "wf_reply", by_proxy, "200 ran as bob")
        .await?;
    calls
        .run(agent, "wf_triage", by_proxy, "403 POLICY_DENIED")
        .await?;
    calls
        .run(agent, "wf_reply", by_proxy, "429 LIMIT_REACHED")
        .await?;
    calls
        .run(agent, "wf_reply", directly, "401 UNAUTHORIZED")
        .await?;

    print("\n4. The host revokes the handle.\n");
    calls.ask("revoke", &[("token", handle)]).await?;
    calls
        .run(agent, "wf_reply", by_proxy, "401 GRANT_ENDED")
        .await?;

    print("\n5. The proxy's audit trail has a receipt for each call.\n");
    print("   USER      WORKFLOW    LABEL         EXECUTION OR ERROR");
    while !show_receipt(receipts).await?.ends_with("GRANT_ENDED") {}
    Ok(())
}
