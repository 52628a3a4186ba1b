"""The Kustomize component on every kind of workload."""

import json

import pytest

import kit
from kit import LIVE, attempt, env_of, merged, named, pod_spec, rendered
from local import BINARY, api_url, as_the_kubelet_would, call, local_env, proxy

KINDS = ["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "Job", "CronJob"]
INJECT = {"swirls-proxy/inject": "true"}
APP_ENV = {"SWIRLS_API_URL": "http://127.0.0.1:8693/api", "SWIRLS_API_KEY": "swirls-proxy"}
WITH_COMPONENT = {"resources": ["apps.yaml"], "components": ["../component"]}
POD = {
    "initContainers": [{"name": "migrate", "image": "app"}],
    "containers": [
        {"name": "bare", "image": "app"},
        {"name": "busy", "image": "app", "env": [{"name": "OWN", "value": "kept"}]},
    ],
    "volumes": [{"name": "data", "emptyDir": {}}],
}


def kustomize(overlay, files):
    return [item for item in kit.kustomize(overlay, files) if item["kind"] != "ConfigMap"]


def workload(kind, name, labels, pod=POD):
    spec = {"template": {"spec": pod}}
    return {
        "apiVersion": "batch/v1" if kind.endswith("Job") else "apps/v1",
        "kind": kind,
        "metadata": {"name": name, "labels": labels},
        "spec": {"jobTemplate": {"spec": spec}} if kind == "CronJob" else spec,
    }


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_labelled_workload_gets_the_sidecar(kind, library):
    plain = workload(kind, "plain", {"app": "plain"})
    given = [workload(kind, "labelled", INJECT), plain]
    labelled, untouched = kustomize(WITH_COMPONENT, {"apps.yaml": given})
    assert untouched == plain

    pod = pod_spec(labelled)
    assert labelled["apiVersion"] == plain["apiVersion"]
    assert list(named(pod["initContainers"])) == ["swirls-proxy", "migrate"]
    assert set(named(pod["volumes"])) == {"swirls-proxy-secret", "data", *LIVE}
    variables = env_of(pod_spec(*rendered(library({})))["containers"][0])
    assert [env_of(app) for app in pod["containers"]] == [variables, {"OWN": "kept", **variables}]


@pytest.mark.parametrize("kind", KINDS)
def test_the_apps_own_variables_are_replaced_whole(kind):
    from_secret = {"valueFrom": {"secretKeyRef": {"name": "app", "key": "k"}}}
    url, key, own = ({"name": name, **from_secret} for name in (*APP_ENV, "OWN"))
    literal = {"name": "SWIRLS_API_KEY", "value": "old"}
    apps = [{"name": "one", "env": [url, own, key]}, {"name": "two", "env": [literal]}]
    given = workload(kind, "app", INJECT, {"containers": apps})
    (built,) = kustomize(WITH_COMPONENT, {"apps.yaml": [given]})
    url, key = ({"name": name, "value": value} for name, value in APP_ENV.items())
    assert [app["env"] for app in pod_spec(built)["containers"]] == [[url, own, key], [key, url]]


UNLABELLED = workload("Deployment", "app", {"app": "app"})
LABEL_PATCH = {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "app"}}
LABELLING = {
    "labels": {"labels": [{"pairs": INJECT}]},
    "patches": {
        "patches": [{"patch": json.dumps(merged(LABEL_PATCH, {"metadata": {"labels": INJECT}}))}]
    },
}


def has_sidecar(overlay, files):
    (built,) = kustomize(overlay, files)
    assert built["metadata"]["labels"]["swirls-proxy/inject"] == "true"
    return "swirls-proxy" in named(pod_spec(built)["initContainers"])


@pytest.mark.parametrize("way", LABELLING)
def test_a_label_that_a_base_adds_counts(way):
    base = {"resources": ["apps.yaml"], **LABELLING[way]}
    files = {"base/kustomization.yaml": [base], "base/apps.yaml": [UNLABELLED]}
    assert has_sidecar({**WITH_COMPONENT, "resources": ["base"]}, files)


@pytest.mark.parametrize("way", LABELLING)
def test_a_label_that_an_earlier_component_adds_counts(way):
    label = {"apiVersion": "kustomize.config.k8s.io/v1alpha1", "kind": "Component"}
    files = {"label/kustomization.yaml": [{**label, **LABELLING[way]}], "apps.yaml": [UNLABELLED]}
    assert has_sidecar({**WITH_COMPONENT, "components": ["label", "../component"]}, files)


@pytest.mark.parametrize("way", LABELLING)
def test_a_label_added_beside_the_component_comes_too_late_as_the_docs_warn(way):
    assert not has_sidecar({**WITH_COMPONENT, **LABELLING[way]}, {"apps.yaml": [UNLABELLED]})


def with_settings(kind, *literals):
    """The sidecar, and the ConfigMaps by their names."""
    generator = {"name": "swirls-proxy", "literals": [f"SWIRLS_PROXY_{one}" for one in literals]}
    overlay = {**WITH_COMPONENT, "namespace": "team", "configMapGenerator": [generator]}
    *maps, built = kit.kustomize(overlay, {"apps.yaml": [workload(kind, "app", INJECT)]})
    return pod_spec(built)["initContainers"][0], {m["metadata"]["name"]: m["data"] for m in maps}


@pytest.mark.parametrize("kind", KINDS)
def test_the_defaults_are_the_charts_and_can_be_overridden(kind, library):
    def settings(*literals):
        sidecar, maps = with_settings(kind, *literals)
        sources = [maps[source["configMapRef"]["name"]] for source in sidecar["envFrom"]]
        env = {name: text for one in [*sources, env_of(sidecar)] for name, text in one.items()}
        return [env[name] for name in names]

    names = ["SWIRLS_PROXY_MAX_CONNECTIONS", "SWIRLS_PROXY_AUDIT__OUTPUT"]
    (charts,) = pod_spec(*rendered(library({})))["initContainers"]
    assert settings("LOG__LEVEL=warn") == [env_of(charts)[name] for name in names]
    assert settings("MAX_CONNECTIONS=10", "AUDIT__OUTPUT=/audit") == ["10", "/audit"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("key", ["POLICY__DIR", "POLICY__STOP_FILE"])
def test_a_setting_that_the_component_would_hide_stops_the_start(kind, key, sandbox, tmp_path):
    sidecar, maps = with_settings(kind, f"{key}=/own")
    env = as_the_kubelet_would(sidecar, tmp_path, maps) | local_env(sandbox, SOURCE__PATH="/jwt")
    result = attempt(BINARY, "config", env=env)
    assert result.returncode == 2
    assert f"MOVE_{key}" in result.stderr


@pytest.mark.parametrize("kind", KINDS)
def test_require_policy_gives_what_the_librarys_switch_does(kind, library):
    def live_parts(pod):
        variables = env_of(pod["initContainers"][0])
        volumes = [named(pod["volumes"])[name] for name in sorted(LIVE)]
        return {name: value for name, value in variables.items() if "PROXY_POLICY" in name}, volumes

    overlay = {**WITH_COMPONENT, "components": ["../component", "../require-policy"]}
    (built,) = kustomize(overlay, {"apps.yaml": [workload(kind, "app", INJECT)]})
    wanted = pod_spec(*rendered(library({"livePolicy": {"required": True}})))
    assert live_parts(pod_spec(built)) == live_parts(wanted)
    assert list(named(pod_spec(built)["initContainers"])) == ["swirls-proxy", "migrate"]


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({"swirls-proxy-platform-policy": {"a.yaml": "deny: [projects.*]"}}, "a.yaml#deny"),
        ({"swirls-proxy-team-policy": {"b.yaml": "deny: [projects.*]"}}, "b.yaml#deny"),
        ({"swirls-proxy-stop": {"reason": "a drill"}}, "stopped: a drill"),
    ],
)
def test_the_binary_follows_both_policies_and_the_stop(files, reason, sandbox, tmp_path):
    (built,) = kustomize(WITH_COMPONENT, {"apps.yaml": [workload("Job", "app", INJECT)]})
    env = as_the_kubelet_would(pod_spec(built)["initContainers"][0], tmp_path, files)
    env |= local_env(sandbox, SOURCE__URL=f"{sandbox}/idp/token")
    with proxy(env):
        status, body = call(api_url(env))
    assert status == 403
    assert reason in body
