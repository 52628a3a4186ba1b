"""The Kustomize component on every kind of workload."""

import pytest

from kit import env_of, kustomize, named, pod_spec, rendered

KINDS = ["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "Job", "CronJob"]
POD = {
    "initContainers": [{"name": "migrate", "image": "app"}],
    "containers": [
        {"name": "bare", "image": "app"},
        {"name": "busy", "image": "app", "env": [{"name": "OWN", "value": "kept"}]},
    ],
    "volumes": [{"name": "data", "emptyDir": {}}],
}


def workload(kind, name, labels):
    spec = {"template": {"spec": POD}}
    return {
        "apiVersion": "batch/v1" if kind.endswith("Job") else "apps/v1",
        "kind": kind,
        "metadata": {"name": name, "labels": labels},
        "spec": {"jobTemplate": {"spec": spec}} if kind == "CronJob" else spec,
    }


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_labelled_workload_gets_the_sidecar(kind, library):
    plain = workload(kind, "plain", {"app": "plain"})
    given = [workload(kind, "labelled", {"swirls-proxy/inject": "true"}), plain]
    overlay = {"resources": ["apps.yaml"], "components": ["../component"]}
    labelled, untouched = kustomize(overlay, {"apps.yaml": given})
    assert untouched == plain

    pod = pod_spec(labelled)
    assert labelled["apiVersion"] == plain["apiVersion"]
    assert list(named(pod["initContainers"])) == ["swirls-proxy", "migrate"]
    assert set(named(pod["volumes"])) == {"swirls-proxy-secret", "data"}
    variables = env_of(pod_spec(*rendered(library({})))["containers"][0])
    assert [env_of(app) for app in pod["containers"]] == [variables, {"OWN": "kept", **variables}]
