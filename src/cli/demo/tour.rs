//! The demo's steps. Each is checked as it is shown.

use tokio::io::BufReader;
use tokio::net::unix::pipe::Receiver;

use super::calls::{Calls, show_receipt};
use crate::cli::output::print;
use crate::sandbox::Error;

pub const POLICY: [&str; 3] = [
    "projects.listProjects",
    "workflows.executeWorkflow workflowId=wf_triage|wf_reply",
    "workflows.getExecution",
];
const GRANT: [(&str, &str); 4] = [
    ("allow", "workflows.executeWorkflow workflowId=wf_reply"),
    ("allow", "workflows.getExecution id=$execution"),
    ("limit", "2 workflows.executeWorkflow"),
    ("label", "ticket-42"),
];
const CHILD: [(&str, &str); 2] = [("allow", "workflows.executeWorkflow"), ("label", "writer")];

pub async fn walk(calls: &Calls, receipts: &mut BufReader<Receiver>) -> Result<(), Error> {
    let (proxy, sandbox) = (&calls.proxy, &calls.sandbox.url);
    let (by_proxy, directly) = (("by the proxy", &**proxy), ("directly", &**sandbox));
    let run = |who, workflow, way, expected| calls.run(who, workflow, way, expected);
    print("The real proxy, in front of a local stand-in for Swirls and an identity provider.\n");
    print(format!("   app --> proxy {proxy} --> sandbox {sandbox}"));

    print("\n1. The app has no credential. The proxy gets a token and attaches it.\n");
    let app = ("app", None);
    run(app, "wf_triage", directly, "401 UNAUTHORIZED").await?;
    run(app, "wf_triage", by_proxy, "200 ran as workload").await?;

    print("\n2. With a user's JWT it acts as that user, on the workflows that its policy names.\n");
    print(format!("   allow = {}\n", POLICY[1]));
    let jwt = calls.jwt_of("alice").await?;
    let alice = ("alice", Some(&*jwt));
    let other = run(alice, "wf_triage", by_proxy, "200 ran as alice").await?;
    run(alice, "wf_payroll", by_proxy, "403 POLICY_DENIED").await?;

    print("\n3. The host trades alice's JWT for a handle, and gives an agent only that.\n");
    let handle = calls.grant(&jwt, &GRANT).await?;
    let agent = ("agent", Some(&*handle));
    let own = run(agent, "wf_reply", by_proxy, "200 ran as alice").await?;
    let read = |run, expected| calls.read(agent, run, expected);
    read(("its own run", &own), "200 completed").await?;
    read(("alice's other", &other), "403 POLICY_DENIED").await?;
    run(agent, "wf_triage", by_proxy, "403 POLICY_DENIED").await?;
    run(agent, "wf_reply", directly, "401 UNAUTHORIZED").await?;

    print("\n4. The agent trades its handle for a sub-agent's, which shares its limit.\n");
    let child = calls.grant(&handle, &CHILD).await?;
    let child = ("sub-agent", Some(&*child));
    run(child, "wf_reply", by_proxy, "200 ran as alice").await?;
    run(child, "wf_reply", by_proxy, "429 LIMIT_REACHED").await?;

    print("\n5. The host revokes the agent's handle, and that ends the sub-agent's too.\n");
    calls.ask("revoke", &[("token", &handle)]).await?;
    run(child, "wf_reply", by_proxy, "401 GRANT_ENDED").await?;

    print("\n6. The proxy's audit trail has a receipt for each call.\n");
    print("   USER      CALL          LABEL               OUTCOME");
    while show_receipt(receipts).await? != "GRANT_ENDED" {}
    Ok(())
}
