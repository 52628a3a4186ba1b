"""What kubectl says of a request that would otherwise do nothing, and which of those is refused."""

import pytest

from kit import eventually, merged, refusal
from kube import (
    INJECT,
    NOWHERE,
    container,
    injected_namespace,
    install,
    kustomized,
    namespace,
    pod,
    release,
)

pytestmark = pytest.mark.injector

BARE = pod(labels={})


def workload(kind, template, **metadata):
    spec = {"template": {"metadata": template["metadata"], "spec": template["spec"]}}
    if kind == "CronJob":
        spec = merged(spec, {"template": {"spec": {"restartPolicy": "Never"}}})
        spec = {"schedule": "@daily", "jobTemplate": {"spec": spec}}
    else:
        spec = merged(spec, {"template": {"metadata": {"labels": {"app": "a"}}}})
        spec["selector"] = {"matchLabels": {"app": "a"}}
    api = "batch/v1" if kind == "CronJob" else "apps/v1"
    return {"apiVersion": api, "kind": kind, "metadata": {"name": "a", **metadata}, "spec": spec}


def warnings(home, manifest, space=None):
    """Of the release in `home`. Other tests' releases have their say too."""
    result = (space or home).submit(manifest)
    assert result.returncode == 0, result.stderr
    return [line for line in result.stderr.splitlines() if f"'{home.name}-" in line]


@pytest.fixture(scope="module")
def space():
    with injected_namespace(NOWHERE) as space:
        eventually("the warnings", lambda: warnings(space, pod(labels={"swirls-proxy/stop": "a"})))
        yield space


AS_ANNOTATION = pod(annotations={"inject": "true"}, labels={})
WARNED = {
    "annotation on a pod": (AS_ANNOTATION, "is an annotation here"),
    "annotation in a template": (workload("CronJob", AS_ANNOTATION), "is an annotation here"),
    "annotation on a workload": (
        workload("StatefulSet", BARE, annotations=INJECT),
        "is an annotation here",
    ),
    "label on a workload": (workload("Deployment", BARE, labels=INJECT), "on the workload itself"),
    "stop on a workload": (
        workload("Deployment", BARE, annotations={"swirls-proxy/stop": "now"}),
        "swirls-proxy/stop is on the workload itself",
    ),
    "stop as a label": (pod(labels={"swirls-proxy/stop": "now"}), "is a label here"),
    "stop with no sidecar": (pod(annotations={"stop": "now"}, labels={}), "would do nothing"),
    "rules with no label": (
        workload("DaemonSet", pod(annotations={"policy-deny": "a.b"}, labels={})),
        "policy-deny does nothing without the label",
    ),
}


@pytest.mark.parametrize("case", WARNED)
def test_it_gets_one_warning(space, case):
    manifest, words = WARNED[case]
    (warning,) = warnings(space, manifest)
    assert words in warning


DENY = {"swirls-proxy/policy-deny": "secrets.*"}
OWN_SIDECAR = {"labels": {}, "initContainers": [container("swirls-proxy", restartPolicy="Always")]}
ON_THE_WORKLOAD, AS_LABEL = "is on the workload itself", "is a label here"
REFUSED = {
    "stop on a workload": (
        workload("Deployment", pod(), annotations={"swirls-proxy/stop": "now"}),
        ON_THE_WORKLOAD,
    ),
    "rules on a workload": (workload("CronJob", pod(), annotations=DENY), ON_THE_WORKLOAD),
    "other rules on a workload": (
        workload("DaemonSet", pod(annotations={"policy-deny": "idp.*"}), annotations=DENY),
        ON_THE_WORKLOAD,
    ),
    "stop as a label": (pod(labels={**INJECT, "swirls-proxy/stop": "now"}), AS_LABEL),
    "a Secret as a label": (
        workload("StatefulSet", pod(labels={**INJECT, "swirls-proxy/secret": "own"})),
        AS_LABEL,
    ),
    "rules for a pod's own sidecar": (
        workload("Deployment", pod(annotations={"policy-deny": "idp.*"}, **OWN_SIDECAR)),
        "Only the injector reads",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_would_leave_a_sidecar_open_is_refused(space, case):
    manifest, words = REFUSED[case]
    assert words in refusal(space.submit(manifest))


def test_a_workload_that_is_older_than_the_chart_can_be_edited_but_not_made_worse():
    with namespace() as space:
        space.apply(
            merged(workload("Deployment", pod(), annotations=DENY), {"spec": {"replicas": 0}})
        )
        with release(space, NOWHERE):
            stop = ["annotate", "deployment/a", "swirls-proxy/stop=now", "--dry-run=server"]
            eventually("the guard", lambda: space.attempt(*stop).returncode)
            space.kubectl("annotate", "deployment/a", "owner=someone")
            space.kubectl("annotate", "deployment/a", "swirls-proxy/policy-deny-")


def test_what_works_gets_none(space):
    *_, component = kustomized("example", "http://127.0.0.1:9")
    assert component["metadata"]["labels"] == INJECT
    labelled = workload("Deployment", pod(annotations={"policy-deny": "a.b"}), labels=INJECT)
    for manifest in (BARE, pod(), workload("CronJob", BARE), labelled, component):
        assert warnings(space, manifest) == []


def test_the_label_outside_the_selected_namespaces():
    terms = [
        {"key": "team", "operator": "Exists"},
        {"key": "team", "operator": "NotIn", "values": ["ops"]},
        {"key": "frozen", "operator": "DoesNotExist"},
    ]
    with injected_namespace(NOWHERE) as home, namespace() as other:
        home.kubectl("label", "namespace", home.name, "team=a", f"{home.name}=yes")
        selector = {"matchLabels": {home.name: "yes"}, "matchExpressions": terms}
        install(home, merged(NOWHERE, {"injector": {"namespaceSelector": selector}}))
        other.kubectl("label", "namespace", other.name, "team=a", f"{home.name}=yes")
        eventually("the upgrade", lambda: "initContainers" in other.admitted(pod()))
        other.kubectl("label", "namespace", other.name, "team-", f"{home.name}-")
        labelled = workload("Deployment", pod())

        (warning,) = warnings(home, pod(), other)
        assert "does not select this namespace" in warning
        assert 'labels that match {"match' in warning
        for labels, is_selected in [
            ([f"{home.name}=yes"], False),
            (["team=ops"], False),
            (["team=b"], True),
            (["frozen=yes"], False),
        ]:
            other.kubectl("label", "namespace", other.name, "--overwrite", *labels)
            assert ("initContainers" in other.admitted(pod())) == is_selected
            assert bool(warnings(home, labelled, other)) != is_selected
