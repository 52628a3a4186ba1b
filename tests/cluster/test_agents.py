"""deploy/examples/agent-pod.yaml: the agent acts for a user, and holds nothing but a handle."""

import json

import pytest

from kit import eventually, merged
from kube import DENIED, WORKFLOW, curl, example, injected_namespace
from leaks import leaks

pytestmark = pytest.mark.injector

HANDLE = "$(cat /handles/ticket-42)"


def test_the_agent_holds_only_a_handle_and_the_trail_names_the_execution(sandbox):
    config = {"users": {"issuers": [f"{sandbox.url}/idp"]}}
    with injected_namespace(merged(sandbox.values, {"config": config})) as space:
        space.secret("user-jwt", jwt=sandbox.jwt("alice"))
        app = space.start(*example("agent-pod.yaml")).ready()
        (reply,) = eventually("the agent's call", lambda: app.log("agent"))
        execution = json.loads(reply.removesuffix(" 200"))["json"]["executionId"]

        def execute(workflow, **options):
            return app.call("agent", path=WORKFLOW, workflowId=workflow, **options)

        assert execute("wf_triage") == "USER_TOKEN_REQUIRED"
        assert execute("wf_payout", bearer=HANDLE) == DENIED
        assert execute("wf_triage", bearer=HANDLE) == "LIMIT_REACHED"

        assert [leaks(app, name) for name in ("host", "agent")] == [{"jwt"}, set()]
        direct = f"SWIRLS_API_URL={sandbox.url}/api; {curl(bearer=HANDLE)}"
        assert app.sh(direct, "agent").endswith(" 401\n")
        assert sandbox.actions("alice").count("workflows/executeWorkflow") == 1

        log = space.kubectl("logs", app.name, "-c", "swirls-proxy")
        audit = ["exec", "-i", app.name, "-c", "swirls-proxy", "--", "swirls-proxy", "audit"]
        table = space.kubectl(*audit, stdin=log)
        (row,) = [line for line in table.splitlines() if execution in line]
        assert row.split()[1:] == [
            "alice",
            "ticket-42",
            "workflows.executeWorkflow",
            "workflowId=wf_triage",
            "200",
            f"executionId={execution}",
        ]
        assert app.sh(f"echo {HANDLE}", "agent").strip() not in log
