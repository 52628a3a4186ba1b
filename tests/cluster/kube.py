"""Namespaces, pods and Helm releases on the cluster under test."""

import json
import os
import secrets
from contextlib import contextmanager
from dataclasses import dataclass

from kit import CHART, LIST_PROJECTS, attempt, eventually, merged, run

IMAGE = os.environ["SWIRLS_IMAGE"]
TEST_IMAGE = os.environ["SWIRLS_TEST_IMAGE"]
IMAGE_VALUES = dict(zip(("repository", "tag"), IMAGE.rsplit(":", 1), strict=True))
INJECT = {"swirls-proxy/inject": "true"}
AUDIENCE = "swirls:aud:sandbox"

RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 1000,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
STAY = "trap exit TERM; sleep 3600 & wait"


def curl(path=LIST_PROJECTS, bearer="$SWIRLS_API_KEY"):
    """A call as an app makes it, with no retry. Prints one line: the body, then the status."""
    return (
        f"""curl -sS -m 20 -w ' %{{http_code}}\\n' -H "Authorization: Bearer {bearer}" """
        f"""--json '{{"json":{{}}}}' "$SWIRLS_API_URL{path}" """
    )


def outcome(line):
    """For a line of `curl`: whom the sandbox took the caller for, or the error's code."""
    body, status = line.strip().rsplit(" ", 1)
    reply = json.loads(body)["json"]
    if status != "200":
        return reply["code"]
    return reply[0].get("userId", "ok") if isinstance(reply, list) else "ok"


def container(name="app", script=None, **fields):
    command = ["sh", "-c", script or f"{curl()}; {STAY}"]
    return {
        "name": name,
        "image": TEST_IMAGE,
        "command": command,
        "securityContext": RESTRICTED,
        **fields,
    }


def pod(name="app", annotations=None, labels=INJECT, **spec):
    """`annotations` are named without their prefix."""
    annotations = {f"swirls-proxy/{key}": value for key, value in (annotations or {}).items()}
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": labels, "annotations": annotations},
        "spec": {"containers": [container()], "automountServiceAccountToken": False, **spec},
    }


@dataclass
class Namespace:
    name: str

    def attempt(self, *arguments, stdin=""):
        return attempt("kubectl", "--namespace", self.name, *arguments, stdin=stdin)

    def kubectl(self, *arguments, stdin=""):
        return run("kubectl", "--namespace", self.name, *arguments, stdin=stdin)

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "--output=json"))

    def apply(self, *manifests):
        items = {"apiVersion": "v1", "kind": "List", "items": manifests}
        self.kubectl("apply", "--filename=-", stdin=json.dumps(items))

    def secret(self, name, **data):
        metadata = {"name": name}
        self.apply({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data})

    def submit(self, manifest):
        """A dry run through admission."""
        flags = ["--dry-run=server", "--output=json", "--filename=-"]
        return self.attempt("create", *flags, stdin=json.dumps(manifest))

    def admitted(self, manifest):
        result = self.submit(manifest)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)["spec"]

    def start(self, manifest):
        self.apply(manifest)
        return Pod(self, manifest["metadata"]["name"])

    def pod_of(self, selector):
        pods = eventually(selector, lambda: self.get("pods", "--selector", selector)["items"])
        return Pod(self, pods[0]["metadata"]["name"])


@dataclass
class Pod:
    namespace: Namespace
    name: str

    def status(self):
        return self.namespace.get("pod", self.name)["status"]

    def is_ready(self):
        conditions = self.status().get("conditions", [])
        return any(one["type"] == "Ready" and one["status"] == "True" for one in conditions)

    def ready(self):
        eventually(f"{self.name} to be ready", self.is_ready)
        return self

    def restarts(self):
        status = self.status()
        states = status["initContainerStatuses"] + status["containerStatuses"]
        return sum(state["restartCount"] for state in states)

    def log(self, name="app"):
        return self.namespace.attempt("logs", self.name, "--container", name).stdout.splitlines()

    def first_call(self, name="app"):
        return outcome(eventually(f"a line from {self.name}", lambda: self.log(name))[0])

    def attempt(self, *command, name="app"):
        return self.namespace.attempt("exec", self.name, "--container", name, "--", *command)

    def sh(self, script):
        return self.namespace.kubectl("exec", self.name, "-c", "app", "--", "sh", "-c", script)

    def call(self, **options):
        return outcome(self.sh(curl(**options)))


@contextmanager
def namespace(security="restricted"):
    space = Namespace(f"swirls-test-{secrets.token_hex(4)}")
    labels = {"pod-security.kubernetes.io/enforce": security}
    metadata = {"name": space.name, "labels": labels}
    space.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
    try:
        eventually("an account", lambda: not space.attempt("get", "sa/default").returncode)
        yield space
    finally:
        space.kubectl("delete", "namespace", space.name, "--wait=false")


def aimed_at(url):
    """Sidecar values that leave no default address in force."""
    config = {"upstream": {"url": url}, "exchange": {"issuer": url}, "allow_insecure": True}
    return {"image": IMAGE_VALUES, "config": config, "credential": {"secretName": "swirls-proxy"}}


def helm_install(space, name, chart, values, helm="helm"):
    command = [helm, "upgrade", "--install", name, chart, "--namespace", space.name, "-f", "-"]
    return run(*command, stdin=json.dumps(values))


def install_injector(space, values, helm="helm"):
    selector = {"matchLabels": {"kubernetes.io/metadata.name": space.name}}
    values = merged(values, {"injector": {"namespaceSelector": selector}})
    helm_install(space, space.name, CHART, values, helm)

    # The API server takes a moment to load each policy. This pod suits every install in the tests.
    def injects():
        result = space.submit(pod(annotations={"users-mode": "required"}))
        return '"initContainers"' in result.stdout

    def refuses():
        return "must be" in space.submit(pod(labels={"swirls-proxy/inject": "maybe"})).stderr

    eventually("the policies to apply", lambda: injects() and refuses())


@contextmanager
def injector(space, values, helm="helm"):
    try:
        install_injector(space, values, helm)
        yield
    finally:
        run(helm, "uninstall", space.name, "--namespace", space.name, "--ignore-not-found")


@contextmanager
def injected_namespace(values, helm="helm", security="restricted"):
    """A namespace with a release of its own."""
    with namespace(security) as space, injector(space, values, helm):
        yield space
