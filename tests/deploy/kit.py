"""Running programs and rendering charts, for these tests and the cluster's."""

import json
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm/swirls-proxy"
MINIMAL = CHART / "ci/minimal-values.yaml"
HELMS = ["helm3", "helm"]
MONITORING = {name: {"enabled": True} for name in ("podMonitor", "prometheusRule", "dashboard")}
LIVE = {"swirls-proxy-platform-policy", "swirls-proxy-team-policy", "swirls-proxy-stop"}
USERS_ONLY = {"mode": "required", "issuers": ["*"]}
LIST_PROJECTS = "/rpc/projects/listProjects"
EXAMPLES = ROOT / "deploy/examples"
LEDGER_KEY = "a-key-for-tests-of-32-characters-or-more"
STORE_PASSWORD = "a-password-for-tests"


def attempt(*command, stdin="", **options):
    command = [str(word) for word in command]
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, timeout=180, **options
    )


def run(*command, **options):
    result = attempt(*command, **options)
    assert result.returncode == 0, f"{result.args}\n{result.stdout}\n{result.stderr}"
    return result.stdout


def refusal(result):
    assert result.returncode != 0, f"{result.args} was accepted:\n{result.stdout}"
    return result.stderr


def eventually(what, check, seconds=60):
    """The first result of `check` that is true."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.4)
    return result


def merged(base, changes):
    result = dict(base)
    for key, value in changes.items():
        both_maps = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_maps else value
    return result


def documents(text):
    return [document for document in yaml.safe_load_all(text) if document]


def named(items):
    result = {item["name"]: item for item in items}
    assert len(result) == len(items), f"a name repeats in {items}"
    return result


def env_of(container):
    return {name: entry.get("value", "") for name, entry in named(container.get("env", [])).items()}


def template(values=None, *flags, helm="helm"):
    """`helm template` of the injector, on top of its minimal values."""
    values = merged({"injector": {"apiVersion": "admissionregistration.k8s.io/v1"}}, values or {})
    command = [helm, "template", "swirls-proxy", CHART, "-f", MINIMAL, "-f", "-", *flags]
    return attempt(*command, stdin=json.dumps(values))


def rendered(result):
    assert result.returncode == 0, result.stderr
    return documents(result.stdout)


@contextmanager
def example_chart(helm="helm"):
    """A copy of the library's example, with its dependency fetched as a user would."""
    with tempfile.TemporaryDirectory() as folder:
        chart = shutil.copytree(ROOT / "helm", f"{folder}/helm") + "/example-app"
        run(helm, "dependency", "update", "--skip-refresh", chart)
        yield chart


def kustomize(overlay, files=None):
    """Builds an overlay that lies in a copy of deploy/kustomize, beside `component`."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(ROOT / "deploy/kustomize", f"{folder}/kustomize"), "overlay")
        copy.mkdir()
        for name, content in {"kustomization.yaml": [overlay], **(files or {})}.items():
            (copy / name).parent.mkdir(exist_ok=True)
            (copy / name).write_text(yaml.safe_dump_all(content))
        return documents(run("kubectl", "kustomize", copy))


def full_values():
    return yaml.safe_load((ROOT / "tests/deploy/full-values.yaml").read_text())


def production_values():
    return yaml.safe_load((EXAMPLES / "production-values.yaml").read_text())


def full_sidecar_values():
    keys = yaml.safe_load((CHART / "charts/swirls-proxy-lib/values.yaml").read_text())
    return {key: value for key, value in full_values().items() if key in keys}


def pod_spec(workload):
    spec = workload["spec"]
    return spec.get("jobTemplate", workload)["spec"]["template"]["spec"]
