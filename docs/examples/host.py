import subprocess
from collections.abc import Callable

from grant import PROXY, Fields, with_grant


def own_terms(ticket: str) -> Fields:
    return [
        ("allow", "workflows.executeWorkflow workflowId=wf_triage"),
        ("allow", "workflows.getExecution id=$execution"),
        ("allow", "agents.createWebSession projectId=YOUR-PROJECT"),
        ("allow", "POST /chat/web/YOUR-PROJECT/web id=$session"),
        ("allow", "GET /chat/web/YOUR-PROJECT/web/$session/stream"),
        ("limit", "10 workflows.executeWorkflow"),
        ("label", ticket),
    ]


def refund_terms(customer: str) -> Fields:
    return [
        ("let", f"customer={customer}"),
        ("allow", "workflows.executeWorkflow workflowId=wf_lookup input.customer=$customer"),
        ("allow", "workflows.executeWorkflow workflowId=wf_refund input.order=$order"),
        ("allow", "workflows.getExecution id=$execution"),
        ("remember", "lookups executionId workflows.executeWorkflow workflowId=wf_lookup"),
        ("remember", "order output.orders[].id workflows.getExecution id=$lookups"),
        ("limit", "500 sum(input.amount) workflows.executeWorkflow workflowId=wf_refund"),
    ]


def run_agent(user_jwt: Callable[[], str], terms: Fields, command: list[str]) -> None:
    """Runs an agent until it or its grant ends. Run it again only for the reason `unknown`."""
    with with_grant(user_jwt, terms) as (handle, ended):
        env = {"SWIRLS_API_URL": f"{PROXY}/api", "SWIRLS_API_KEY": handle}
        with subprocess.Popen(command, env=env) as agent:
            while agent.poll() is None:
                if ended.wait(0.1):
                    agent.kill()
        if agent.returncode:
            raise subprocess.CalledProcessError(agent.returncode, command)
