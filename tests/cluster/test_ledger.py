"""deploy/examples/agent-job.yaml, under the production values and on a real Valkey."""

import base64
import json
import os
import re

import pytest

from kit import (
    LEDGER_KEY,
    ROOT,
    STORE_PASSWORD,
    documents,
    eventually,
    merged,
    production_values,
    refusal,
    run,
)
from kube import (
    DENIED,
    IMAGE_VALUES,
    INJECT,
    WORKFLOW,
    Pod,
    container,
    example,
    namespace,
    outcome,
    pod,
    release,
)
from leaks import leaks

pytestmark = pytest.mark.injector

EXPOSED = "could read the credential"


@pytest.fixture(scope="module")
def store():
    """The name of its Service."""
    with namespace() as space:
        serve = f"exec valkey-server --dir /data --appendonly yes --requirepass {STORE_PASSWORD}"
        server = container(
            script=serve,
            volumeMounts=[{"name": "data", "mountPath": "/data"}],
            readinessProbe={"tcpSocket": {"port": 6379}, "periodSeconds": 1},
        )
        labels, volumes = {"app": "valkey"}, [{"name": "data", "emptyDir": {}}]
        space.service("valkey", 6379)
        space.start(pod("valkey", labels=labels, containers=[server], volumes=volumes)).ready()
        yield f"valkey.{space.name}.svc"


@pytest.fixture(scope="module")
def space(sandbox, store):
    with namespace() as space:
        values = production_values()
        values["policies"][0]["namespaces"] = [space.name]
        own = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": space.name}}}
        config = {
            **sandbox.values["config"],
            "users": {"issuers": [f"{sandbox.url}/idp"]},
            "ledger": {"url": f"redis://{store}:6379"},
        }
        here = {
            "image": {**IMAGE_VALUES, "digest": ""},
            "config": config,
            "injector": own,
            "guards": own,
            # Apart, to show that the guards know each.
            "ledger": {"keySecretName": "ledger-key", "passwordSecretName": "ledger-password"},
            # The cluster has no Prometheus Operator.
            "podMonitor": {"enabled": False},
            "prometheusRule": {"enabled": False},
        }
        space.kubectl("label", "namespace", space.name, "agents=true")
        space.secret("ledger-key", key=LEDGER_KEY)
        space.secret("ledger-password", password=STORE_PASSWORD)
        with release(space, merged(values, here)):
            yield space


def replicas(space):
    space.kubectl("rollout", "status", "deployment/host", "--timeout=150s")
    pods = [item["metadata"] for item in space.get("pods", "--selector=app=host")["items"]]
    return [Pod(space, one["name"]) for one in pods if "deletionTimestamp" not in one]


def run_script(host, script, jwt):
    command = ["sh", f"/host/{script}", "ticket-42"]
    return host.namespace.attempt("exec", "-i", host.name, "-c", "host", "--", *command, stdin=jwt)


def follow(space, heading, line=None, **options):
    """Runs a runbook's first block of commands, or one line of it."""
    section = (ROOT / "docs/kubernetes-operations.md").read_text().split(f"\n## {heading}\n")[1]
    commands = re.search(r"```sh\n(.*?)```", section, re.S)[1].replace("NAMESPACE", space.name)
    commands = commands if line is None else commands.splitlines()[line]
    return run("bash", "-eo", "pipefail", "-c", commands, **options)


def execute(app, name, bearer):
    return app.call(name, path=WORKFLOW, bearer=bearer, workflowId="wf_triage")


def test_a_task_runs_through_a_rollout_and_a_stop_and_another_replica_ends_it(space, sandbox):
    jwt = sandbox.jwt("bob")
    space.apply(*example("agent-job.yaml"))
    before = replicas(space)
    assert "error_description" in refusal(run_script(before[0], "start-task", "no-jwt"))
    started = run_script(before[0], "start-task", jwt)
    assert started.returncode == 0, started.stderr
    assert "already exists" in refusal(run_script(before[0], "start-task", jwt))
    agent = space.pod_of("app=agent")
    assert agent.first_call("agent") == "ok"
    assert leaks(agent, "agent") == set()
    assert execute(agent, "agent", "swirls-proxy") == "USER_TOKEN_REQUIRED"
    secrets = f"grep -rls -e {LEDGER_KEY} -e {STORE_PASSWORD} /var /etc /proc/1/environ; true"
    assert agent.sh(secrets, "agent") == before[0].sh(secrets, "host") == ""

    space.kubectl("rollout", "restart", "deployment/host")
    after = replicas(space)
    space.kubectl("wait", "--for=delete", "--timeout=60s", *(f"pod/{host.name}" for host in before))
    assert len(after) == 3
    calls = len(agent.log("agent"))
    eventually("a call after the rollout", lambda: len(agent.log("agent")) > calls)
    assert set(map(outcome, agent.log("agent"))) == {"ok"}

    for line, wanted in enumerate([DENIED, "ok"]):
        follow(space, "Stop all agents", line=line)
        eventually(wanted, lambda wanted=wanted: outcome(agent.log("agent")[-1]) == wanted)
    for host in after:
        host.comes_to("USER_TOKEN_REQUIRED", name="host", path=WORKFLOW)

    # The agent has made one of its three runs.
    handle = base64.b64decode(space.get("secret/agent-ticket-42")["data"]["handle"]).decode()
    runs = [execute(host, "host", handle) for host in after]
    assert runs == ["ok", "ok", "LIMIT_REACHED"]

    assert json.loads(run_script(after[2], "end-task", jwt).stdout) == {"revoked": 1}
    assert [execute(host, "host", handle) for host in after] == ["GRANT_ENDED"] * 3
    space.kubectl("wait", "--for=condition=Complete", "--timeout=60s", "job/agent-ticket-42")
    last = agent.log("agent")[-1]
    assert outcome(last) == "GRANT_ENDED"
    assert '"reason":"revoked"' in last
    assert agent.restarts() == 0
    assert sandbox.actions("bob").count("workflows/executeWorkflow") == 3


def test_the_runbook_replaces_one_key_of_a_secret_and_keeps_the_other(space, tmp_path):
    space.secret("both", key="old", password="old")
    (tmp_path / "new.txt").write_text("new")
    env = os.environ | {"SECRET": "both", "KEY": "password"}
    follow(space, "Rotate a credential", cwd=tmp_path, env=env)
    data = {name: base64.b64decode(text) for name, text in space.get("secret/both")["data"].items()}
    assert data == {"key": b"old", "password": b"new"}


def readers(secret):
    """Pods' fields by which an app would read a Secret, and what the refusal calls each."""
    mounting = [container(volumeMounts=[{"name": "own", "mountPath": "/x"}])]
    projected = {"sources": [{"secret": {"name": secret}}]}
    variable = {"name": "A", "valueFrom": {"secretKeyRef": {"name": secret, "key": "a"}}}
    volumes = [{"secret": {"secretName": secret}}, {"projected": projected}]
    return [
        *(
            ({"containers": mounting, "volumes": [{"name": "own", **volume}]}, "mount of own")
            for volume in volumes
        ),
        ({"containers": [container(env=[variable])]}, "variable A"),
        (
            {"containers": [container(envFrom=[{"secretRef": {"name": secret}}])]},
            f"envFrom of {secret}",
        ),
    ]


@pytest.mark.parametrize("secret", ["ledger-key", "ledger-password"])
def test_no_app_may_read_the_ledgers_secrets(space, secret):
    for labels in (INJECT, {}):
        for fields, way in readers(secret):
            message = refusal(space.submit(pod(labels=labels, **fields)))
            assert EXPOSED in message
            assert f"Remove its {way}," in message
    app = container(volumeMounts=[{"name": f"swirls-proxy-{secret}", "mountPath": "/x"}])
    assert EXPOSED in refusal(space.submit(pod(containers=[app])))


def test_a_pod_may_not_have_a_store_of_its_own(space, store):
    aliases = [{"ip": "127.0.0.1", "hostnames": [store]}]
    assert "Remove that alias" in refusal(space.submit(pod(hostAliases=aliases)))
    spec = space.admitted(pod())
    assert space.admitted(pod(labels={}, **spec))
    (sidecar,) = spec["initContainers"]
    sidecar["env"] = [entry for entry in sidecar["env"] if "LEDGER__URL" not in entry["name"]]
    assert "Set SWIRLS_PROXY_LEDGER__URL" in refusal(space.submit(pod(labels={}, **spec)))


def test_the_network_policy_selects_both_examples_agents(space):
    """A dry run, since it would cut the agents off from the sandbox."""
    (selected,) = space.admitted(*example("network-policy.yaml"))["podSelector"].values()
    (agent,), (scripts, *_) = example("agent-pod.yaml"), example("agent-job.yaml")
    (job,) = documents(scripts["data"]["job.yaml"])
    for template in (agent, job["spec"]["template"]):
        assert selected.items() <= template["metadata"]["labels"].items()
