"""Namespaces, pods and Helm releases on the cluster under test."""

import json
import os
import secrets
import time
from contextlib import contextmanager
from dataclasses import dataclass

from kit import (
    CHART,
    EXAMPLES,
    LIST_PROJECTS,
    attempt,
    documents,
    eventually,
    kustomize,
    merged,
    pod_spec,
    rendered,
    run,
)

IMAGE = os.environ["SWIRLS_IMAGE"]
TEST_IMAGE = os.environ["SWIRLS_TEST_IMAGE"]
IMAGE_VALUES = dict(zip(("repository", "tag"), IMAGE.rsplit(":", 1), strict=True))
INJECT = {"swirls-proxy/inject": "true"}
AUDIENCE = "swirls:aud:sandbox"
SECRETS, WORKFLOW = "/rpc/secrets/listSecrets", "/rpc/workflows/executeWorkflow"
DENIED = "POLICY_DENIED"
GATED = {"schedulingGates": [{"name": "never"}]}
# Well under the minute that the kubelet takes when nothing hurries it. timings.py has the figures.
PROMPTLY = 20

RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 1000,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
STAY = "trap exit TERM; sleep 3600 & wait"


def curl(path=LIST_PROJECTS, bearer="$SWIRLS_API_KEY", **input):
    """A call as an app makes it, with no retry. Prints one line: the body, then the status."""
    return (
        f"""curl -sS -m 20 -w ' %{{http_code}}\\n' -H "Authorization: Bearer {bearer}" """
        f"""--json '{json.dumps({"json": input})}' "$SWIRLS_API_URL{path}" """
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


def config_map(name, data):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}


@dataclass
class Namespace:
    name: str
    flags: tuple = ()

    def attempt(self, *arguments, stdin=""):
        return attempt("kubectl", "--namespace", self.name, *self.flags, *arguments, stdin=stdin)

    def kubectl(self, *arguments, stdin=""):
        return run("kubectl", "--namespace", self.name, *self.flags, *arguments, stdin=stdin)

    def as_admin(self, user, *groups):
        """The namespace, for someone who administers it and nothing else."""
        self.kubectl("create", "rolebinding", user, "--clusterrole=admin", f"--user={user}")
        theirs = Namespace(self.name, (f"--as={user}", *(f"--as-group={one}" for one in groups)))
        eventually("the role", lambda: not theirs.attempt("get", "configmaps").returncode)
        return theirs

    def refresh(self):
        """The docs' command, after which the kubelet updates volumes at once."""
        self.kubectl("annotate", "pods", "--all", "--overwrite", f"policy-refresh={time.time()}")

    def config_map(self, name, data):
        self.apply(config_map(name, data))

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "--output=json"))

    def apply(self, *manifests):
        items = {"apiVersion": "v1", "kind": "List", "items": manifests}
        self.kubectl("apply", "--filename=-", stdin=json.dumps(items))

    def secret(self, name, **data):
        metadata = {"name": name}
        self.apply({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data})

    def service(self, name, port):
        """For the pods with the label app=NAME."""
        spec = {"selector": {"app": name}, "ports": [{"port": port}]}
        self.apply(
            {"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec}
        )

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

    def sh(self, script, name="app"):
        return self.namespace.kubectl("exec", self.name, "-c", name, "--", "sh", "-c", script)

    def call(self, name="app", **options):
        return outcome(self.sh(curl(**options), name))

    def comes_to(self, wanted, **options):
        eventually(f"{self.name} to get {wanted}", lambda: self.call(**options) == wanted, PROMPTLY)

    def admin_page(self, path):
        return self.sh(f"curl -fsS http://127.0.0.1:9693{path}")

    def policy(self):
        return json.loads(self.admin_page("/status"))["policy"]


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
        space.kubectl("delete", "namespace", space.name, "--wait=false", "--ignore-not-found")


def aimed_at(url):
    """Sidecar values that leave no default address in force."""
    config = {"upstream": {"url": url}, "exchange": {"issuer": url}, "allow_insecure": True}
    return {
        "image": IMAGE_VALUES,
        "config": config,
        "credential": {"secretName": "swirls-proxy"},
    }


NOWHERE = aimed_at("http://127.0.0.1:9")
ISSUERS = {"issuers": ["http://127.0.0.1:9"]}


def selecting(*spaces):
    names = [space.name for space in spaces]
    term = {"key": "kubernetes.io/metadata.name", "operator": "In", "values": names}
    return {"matchExpressions": [term]}


def library_pod(chart, values, name="app"):
    """The pod that the library's example would make."""
    values = json.dumps({"image": TEST_IMAGE, "swirlsProxy": values})
    command = ["helm", "template", name, chart, "--kube-version=1.29.0", "-f", "-"]
    spec = pod_spec(*rendered(attempt(*command, stdin=values)))
    return pod(name, labels={}, **spec)


def kustomized(folder, url):
    """One of deploy/kustomize's examples, with these images and no default address in force."""

    def replaced(name, replacement):
        repository, tag = replacement.rsplit(":", 1)
        return {"name": name, "newName": repository, "newTag": tag}

    settings = {"UPSTREAM__URL": url, "EXCHANGE__ISSUER": url, "ALLOW_INSECURE": "true"}
    if folder == "example":
        literals = [f"SWIRLS_PROXY_{name}={value}" for name, value in settings.items()]
        generator = {"name": "swirls-proxy", "behavior": "merge", "literals": literals}
        overlay = {"configMapGenerator": [generator]}
    else:
        env = [{"name": f"SWIRLS_PROXY_{name}", "value": value} for name, value in settings.items()]
        spec = {"template": {"spec": {"initContainers": [{"name": "swirls-proxy", "env": env}]}}}
        patch = {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "reporter"}}
        overlay = {"patches": [{"patch": json.dumps({**patch, "spec": spec})}]}
    images = [
        replaced("registry.example.com/swirls-proxy", IMAGE),
        replaced("curlimages/curl", TEST_IMAGE),
    ]
    return kustomize({"resources": [f"../{folder}"], "images": images, **overlay})


def example(name):
    """The objects of a file in deploy/examples, with the tests' image."""
    return documents((EXAMPLES / name).read_text().replace("curlimages/curl:8.11.1", TEST_IMAGE))


def helm_install(space, name, chart, values, helm="helm"):
    command = [helm, "upgrade", "--install", name, chart, "--namespace", space.name, "-f", "-"]
    return run(*command, stdin=json.dumps(values))


def install(space, values, helm="helm", chart=CHART):
    """A release that is named after its namespace, and by default selects only that."""
    values = merged({"injector": {"namespaceSelector": selecting(space)}}, values)
    helm_install(space, space.name, chart, values, helm)

    # The API server takes a moment to load the policies. This pod suits every install in the tests.
    def injects():
        takes_users = "issuers" in values["config"].get("users", {})
        result = space.submit(pod(annotations={"users-mode": "required"} if takes_users else {}))
        return '"initContainers"' in result.stdout

    def refuses():
        return "must be" in space.submit(pod(labels={"swirls-proxy/inject": "maybe"})).stderr

    def guards():
        volumes = [{"name": "swirls-proxy-secret", "emptyDir": {}}]
        app = container(volumeMounts=[{"name": "swirls-proxy-secret", "mountPath": "/x"}])
        return "could read" in space.submit(pod(containers=[app], volumes=volumes)).stderr

    if values["injector"].get("enabled", True):
        eventually("the policies to apply", lambda: injects() and refuses())
    elif values.get("guards", {}).get("enabled"):
        eventually("the guards to apply", guards)


def uninstall(space, helm="helm"):
    run(helm, "uninstall", space.name, "--namespace", space.name, "--ignore-not-found")


@contextmanager
def release(space, values, helm="helm", chart=CHART):
    try:
        install(space, values, helm, chart)
        yield
    finally:
        uninstall(space, helm)


@contextmanager
def injected_namespace(values, helm="helm", security="restricted"):
    """A namespace with a release of its own."""
    with namespace(security) as space, release(space, values, helm):
        yield space
