"""A host and an agent in one pod: the agent acts for a user, and holds nothing but a handle."""

import json

import pytest

from kit import eventually, merged
from kube import DENIED, STAY, WORKFLOW, container, curl, injected_namespace, pod
from leaks import leaks

pytestmark = pytest.mark.injector

HANDLE = "$(cat /handles/chat-7)"


def test_the_agent_holds_only_a_handle_and_the_trail_names_the_execution(sandbox):
    grant = f"""
        jwt=$(curl -fsS '{sandbox.url}/idp/token?sub=alice')
        curl -sS "${{SWIRLS_API_URL%/api}}/.swirls-proxy/token" \
          -d grant_type=urn:ietf:params:oauth:grant-type:token-exchange \
          -d subject_token_type=urn:ietf:params:oauth:token-type:jwt -d "subject_token=$jwt" \
          --data-urlencode 'allow=workflows.executeWorkflow workflowId=wf_triage' \
          --data-urlencode 'limit=1 workflows.executeWorkflow' -d label=chat-7 |
          grep -o 'spg_[A-Za-z0-9_-]*' >/handles/chat-7
        echo granted; {STAY}
    """
    mount = {"name": "handles", "mountPath": "/handles"}
    manifest = pod(
        annotations={"users-mode": "required"},
        containers=[
            container("host", grant, volumeMounts=[mount]),
            container("agent", STAY, volumeMounts=[{**mount, "readOnly": True}]),
        ],
        volumes=[{"name": "handles", "emptyDir": {}}],
    )
    config = {"users": {"issuers": [f"{sandbox.url}/idp"]}}
    with injected_namespace(merged(sandbox.values, {"config": config})) as space:
        app = space.start(manifest).ready()
        eventually("the grant", lambda: app.log("host") == ["granted"])

        def execute(workflow, **options):
            return app.call("agent", path=WORKFLOW, workflowId=workflow, **options)

        assert execute("wf_triage") == "USER_TOKEN_REQUIRED"
        assert execute("wf_payout", bearer=HANDLE) == DENIED
        reply = app.sh(curl(WORKFLOW, HANDLE, workflowId="wf_triage"), "agent")
        execution = json.loads(reply.removesuffix(" 200\n"))["json"]["executionId"]
        assert execute("wf_triage", bearer=HANDLE) == "LIMIT_REACHED"

        assert leaks(app, "agent") == set()
        direct = f"SWIRLS_API_URL={sandbox.url}/api; {curl(bearer=HANDLE)}"
        assert app.sh(direct, "agent").endswith(" 401\n")
        assert sandbox.actions("alice").count("workflows/executeWorkflow") == 1

        log = space.kubectl("logs", "app", "-c", "swirls-proxy")
        audit = ["exec", "-i", "app", "-c", "swirls-proxy", "--", "swirls-proxy", "audit"]
        table = space.kubectl(*audit, stdin=log)
        (row,) = [line for line in table.splitlines() if execution in line]
        assert row.split()[1:] == [
            "alice",
            "chat-7",
            "workflows.executeWorkflow",
            "workflowId=wf_triage",
            "200",
            f"executionId={execution}",
        ]
        assert app.sh(f"echo {HANDLE}", "agent").strip() not in log
