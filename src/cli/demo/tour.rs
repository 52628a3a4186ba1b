//! The demo's steps. Each is checked as it is shown.

use super::calls::{Caller, Calls, Way};
use super::receipts::Receipts;
use crate::cli::print;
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

pub async fn walk(calls: &Calls, receipts: &mut Receipts) -> Result<(), Error> {
    use Way::{ByProxy, Directly};
    let run = |caller, workflow, way, expected| calls.run(caller, workflow, way, expected);
    let (proxy, sandbox) = (&calls.proxy, &calls.sandbox.url);
    print("The real proxy, in front of a local stand-in for Swirls and an identity provider.\n");
    print(format_args!(
        "   app --> proxy {proxy} --> sandbox {sandbox}"
    ));

    print("\n1. The app has no credential. The proxy gets a token and attaches it.\n");
    let app = Caller("app", None);
    run(&app, "wf_triage", Directly, "401 UNAUTHORIZED").await?;
    run(&app, "wf_triage", ByProxy, "200 ran as workload").await?;

    print("\n2. With a user's JWT it acts as that user, on the workflows that its policy names.\n");
    print(format_args!("   allow = {}\n", POLICY[1]));
    let alice = Caller("alice", Some(calls.jwt_of("alice").await?));
    run(&alice, "wf_triage", ByProxy, "200 ran as alice").await?;
    run(&alice, "wf_payroll", ByProxy, "403 POLICY_DENIED").await?;

    print("\n3. The host trades bob's JWT for a handle, and gives an agent only that.\n");
    for (field, value) in GRANT {
        print(format_args!("   {field} = {value}"));
    }
    print("");
    let handle = calls.grant(&calls.jwt_of("bob").await?, &GRANT).await?;
    let agent = Caller("agent", Some(handle.clone()));
    let execution = run(&agent, "wf_reply", ByProxy, "200 ran as bob").await?;
    run(&agent, "wf_triage", ByProxy, "403 POLICY_DENIED").await?;
    run(&agent, "wf_reply", ByProxy, "429 LIMIT_REACHED").await?;
    run(&agent, "wf_reply", Directly, "401 UNAUTHORIZED").await?;

    print("\n4. The host revokes the handle.\n");
    calls.ask("revoke", &[("token", &handle)]).await?;
    run(&agent, "wf_reply", ByProxy, "401 GRANT_ENDED").await?;

    print("\n5. The proxy's audit trail has a receipt for each call.\n");
    print(Receipts::HEADING);
    let mut names_execution = false;
    loop {
        let row = receipts.next().await?;
        print(&row);
        names_execution |= row.contains(" bob ") && row.ends_with(&execution);
        match (row.ends_with("GRANT_ENDED"), names_execution) {
            (true, true) => return Ok(()),
            (true, false) => return Err("no receipt names bob's execution".into()),
            (false, _) => {}
        }
    }
}
