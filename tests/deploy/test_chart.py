"""What the charts render, and what they refuse to."""

import json

import pytest
import yaml

from kit import (
    CHART,
    HELMS,
    LIVE,
    MONITORING,
    USERS_ONLY,
    attempt,
    env_of,
    full_sidecar_values,
    full_values,
    named,
    pod_spec,
    refusal,
    rendered,
    run,
    template,
)

V1, BETA = "admissionregistration.k8s.io/v1", "admissionregistration.k8s.io/v1beta1"
DETECT = {"injector": {"apiVersion": ""}}
NO_SECRET = {"credential": {"secretName": ""}}


def cluster_with(*versions):
    kinds = ["v1/Pod", *(f"{version}/MutatingAdmissionPolicy" for version in versions)]
    return [f"--api-versions={kind}" for kind in kinds]


def by_kind(result):
    return {item["kind"]: item for item in rendered(result)}


@pytest.mark.parametrize(
    ("value", "kind"), [("podMonitor", "PodMonitor"), ("prometheusRule", "PrometheusRule")]
)
def test_a_cluster_with_no_prometheus_operator_is_told_what_to_turn_off(value, kind):
    values, flags = {value: {"enabled": True}}, cluster_with(V1)
    assert f"set {value}.enabled=false" in refusal(template(values, *flags))
    operator = f"--api-versions=monitoring.coreos.com/v1/{kind}"
    assert kind in by_kind(template(values, *flags, operator))


@pytest.mark.parametrize("helm", HELMS)
def test_rendering_gives_the_same_bytes_every_time(helm):
    results = [template(full_values(), helm=helm) for _ in range(5)]
    assert len(rendered(results[0])) == 27
    assert len({result.stdout for result in results}) == 1


def test_helm_3_and_4_render_the_same_objects(library):
    three, four = (rendered(template(full_values(), helm=helm)) for helm in HELMS)
    assert sorted(map(json.dumps, three)) == sorted(map(json.dumps, four))
    three, four = (rendered(library(full_sidecar_values(), helm)) for helm in HELMS)
    assert three == four


@pytest.mark.parametrize("helm", HELMS)
def test_a_packaged_chart_renders_as_the_checkout_does(helm, tmp_path):
    run(helm, "package", CHART, "--destination", tmp_path)
    (package,) = tmp_path.iterdir()
    command = [
        helm,
        "template",
        "swirls-proxy",
        package,
        "-f",
        "-",
        f"--set=injector.apiVersion={V1}",
    ]
    packaged = attempt(*command, stdin=json.dumps(full_values()))
    assert rendered(packaged) == rendered(template(full_values(), helm=helm))


@pytest.mark.parametrize(("served", "chosen"), [([V1], V1), ([BETA], BETA), ([BETA, V1], V1)])
def test_the_api_version_is_detected(served, chosen):
    objects = by_kind(template(DETECT, *cluster_with(*served)))
    assert objects["MutatingAdmissionPolicy"]["apiVersion"] == chosen
    assert objects["MutatingAdmissionPolicyBinding"]["apiVersion"] == chosen


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize("values", [DETECT, {}], ids=["detected", "set"])
def test_a_cluster_without_the_api_is_pointed_to_the_library(helm, values):
    assert "library chart" in refusal(template(values, *cluster_with(), helm=helm))


def test_an_api_version_that_the_cluster_lacks_is_named():
    assert f"serves MutatingAdmissionPolicy as {BETA}" in refusal(template({}, *cluster_with(BETA)))


def test_without_the_injector_only_monitoring_is_left_and_needs_no_image():
    values = {"injector": {"enabled": False, "apiVersion": ""}, "image": {"repository": ""}}
    objects = by_kind(template({**values, **MONITORING, **NO_SECRET}))
    assert set(objects) == {"PodMonitor", "PrometheusRule", "ConfigMap"}


def test_the_guards_install_without_the_injector_where_the_cluster_has_their_api():
    values = {"injector": {"enabled": False, "apiVersion": ""}, "guards": {"enabled": True}}
    api = f"--api-versions={V1}/ValidatingAdmissionPolicy"
    kinds = {"ValidatingAdmissionPolicy", "ValidatingAdmissionPolicyBinding", "Pod"}
    assert set(by_kind(template(values, *cluster_with(), api))) == kinds
    assert "from Kubernetes 1.30" in refusal(template(values, *cluster_with()))


@pytest.mark.parametrize(("version", "is_guarded"), [("1.29.4", False), ("1.30.0-gke.1", True)])
def test_policies_are_guarded_without_the_injector_where_the_cluster_can(version, is_guarded):
    policies = [{"namespaces": ["a"], "deny": ["secrets.*"]}]
    values = {"injector": {"enabled": False}, "image": {"repository": ""}, "policies": policies}
    guard = {"ValidatingAdmissionPolicy", "ValidatingAdmissionPolicyBinding"}
    kinds = set(by_kind(template(values, f"--kube-version={version}")))
    assert kinds == {"ConfigMap"} | (guard if is_guarded else set())


def test_the_injector_installs_without_the_guards():
    kinds = {"MutatingAdmissionPolicy", "MutatingAdmissionPolicyBinding", "Pod"}
    assert set(by_kind(template({"guards": {"enabled": False}}))) == kinds


def test_monitoring_objects_carry_the_files_and_fit_the_sidecar(library):
    objects = by_kind(template(MONITORING))
    alerts = yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    assert objects["PrometheusRule"]["spec"] == alerts
    dashboard = json.loads((CHART / "files/dashboard.json").read_text())
    assert json.loads(objects["ConfigMap"]["data"]["swirls-proxy.json"]) == dashboard
    (sidecar,) = pod_spec(*rendered(library({})))["initContainers"]
    (endpoint,) = objects["PodMonitor"]["spec"]["podMetricsEndpoints"]
    assert endpoint["port"] in named(sidecar["ports"])


def test_an_alert_can_be_left_out():
    (group,) = by_kind(template(full_values()))["PrometheusRule"]["spec"]["groups"]
    alerts = [rule.get("alert") for rule in group["rules"]]
    assert "SwirlsProxyCallsDenied" not in alerts
    link = "https://docs.example.com/ops#swirlsproxyhasnotoken"
    assert group["rules"][0]["annotations"]["runbook_url"] == link
    assert "SwirlsProxyAuditLinesLost" in alerts


def test_every_value_reaches_the_pod(library):
    values = full_sidecar_values()
    pod = pod_spec(*rendered(library(values)))
    (sidecar,), (app,) = pod["initContainers"], pod["containers"]
    env, mounts = env_of(sidecar), named(sidecar["volumeMounts"])
    assert sidecar["image"] == "{repository}@{digest}".format(**values["image"])
    assert sidecar["ports"][0]["containerPort"] == 7001
    assert sidecar["readinessProbe"]["exec"]["command"][-1] == "ready"
    assert sidecar["lifecycle"]["postStart"]["exec"]["command"][-2:] == ["startup", "--wait"]
    assert "startupProbe" not in sidecar
    assert env_of(app)["SWIRLS_API_URL"] == "http://127.0.0.1:7000/api"
    assert env["SWIRLS_PROXY_USERS__MAX_CACHED"] == "1000000"
    assert env["SWIRLS_PROXY_TLS__CA_FILE"] == mounts["swirls-proxy-ca"]["mountPath"] + "/ca.crt"
    assert env["SWIRLS_PROXY_SOURCE__PATH"] == mounts["swirls-proxy-token"]["mountPath"] + "/token"
    assert env["NO_PROXY"] == ".svc"
    assert set(mounts) == set(named(pod["volumes"]))
    assert "volumeMounts" not in app
    assert pod["imagePullSecrets"] == [{"name": "regcred"}]


def test_users_only_needs_no_credential(library):
    required = {"config": {"users": USERS_ONLY}}
    assert set(named(pod_spec(*rendered(library({**required, **NO_SECRET})))["volumes"])) == LIVE
    assert pod_spec(*rendered(library(required)))["volumes"][0]["secret"]["optional"]
    assert not pod_spec(*rendered(library({})))["volumes"][0]["secret"]["optional"]


def source(**settings):
    return {"config": {"source": settings}}


def extra_env(name):
    return {"extraEnv": [{"name": name, "value": "x"}]}


BAD_SIDECAR = [
    ({"imagee": {}}, "imagee"),
    ({"image": {"repository": ""}}, "Set image.repository"),
    ({"image": {"digest": "abc"}}, "digest"),
    ({"resources": {"limit": {}}}, "limit"),
    ({"resources": {"limits": {"memory": "128MB"}}}, "memory"),
    ({"credential": {"secretname": "x"}}, "secretname"),
    ({"config": {"policy": {"allow": None}}}, "allow"),
    ({"config": {"policy": {"denny": []}}}, "denny"),
    ({"config": {"policy": {"deny": ["/api/*"]}}}, "deny"),
    ({"config": {"policy": {"deny": ["POTS /api/*"]}}}, "deny"),
    ({"config": {"policy": {"allow": ["GET /chat/{id}"]}}}, "allow"),
    ({"config": {"users": {"mode": "on"}}}, "mode"),
    ({"config": {"listen": "unix:/run/proxy"}}, "listen"),
    ({"config": {"listen": "localhost:0"}}, "listen"),
    ({"config": {"drain_timeout": "soon"}}, "drain_timeout"),
    ({"extraVolumes": [{"name": "data", "emptyDir": {}}]}, "extraVolumes"),
    ({"extraVolumes": [{"name": "swirls-proxy-ledger-key", "emptyDir": {}}]}, "extraVolumes"),
    ({"ledger": {"secretName": "a"}}, "secretName"),
    ({"config": {"ledger": {"url": "valkey:6379"}}}, "url"),
    ({"extraVolumes": [{"name": "swirls-proxy-stop", "emptyDir": {}}]}, "Rename it"),
    (NO_SECRET, "set credential.secretName to a Secret that holds token"),
    ({**NO_SECRET, **source(kind="supabase")}, "holds api-key, email, password"),
    (source(kind="clerk"), "needs config.source.audience"),
    (source(kind="supabase"), "needs config.source.url"),
    (source(kind="github"), "needs ACTIONS_ID_TOKEN_REQUEST_URL"),
    (
        {**source(path="/jwt"), "credential": {"serviceAccountToken": {"audience": "a"}}},
        "Remove one",
    ),
    ({"config": {"tls": {"ca_file": "/ca"}}, "caBundle": {"configMapName": "ca"}}, "Remove one"),
    (extra_env("SWIRLS_PROXY_USERS__MODE"), "Put the setting under config"),
    (extra_env("SWIRLS_PROXY_SOURCE__PATH"), "Put the setting under config"),
    (extra_env("SWIRLS_PROXY_policy.dir"), "Put the setting under config"),
    (extra_env("SWIRLS_PROXY_POLICY__DIR"), "Put the setting under config"),
]
BAD_INJECTOR = [
    ({"injector": {"allowedOverrides": ["secrets"]}}, "allowedOverrides"),
    ({"injector": {"namespaceSelector": {"team": "a"}}}, "team"),
    ({"guards": {"platformGroup": ["a"]}}, "platformGroup"),
    (
        {"guards": {"enabled": False, "namespaceSelector": {"matchLabels": {"a": "b"}}}},
        "no pod would be checked",
    ),
    ({"podMonitor": {"enable": True}}, "enable"),
    ({**MONITORING, "config": {"admin": {"listen": "localhost:9693"}}}, "is on loopback"),
    ({"prometheusRule": {"enabled": True, "disabledAlerts": ["Typo"]}}, "the alerts are: Swirls"),
    ({"config": {"policy": {"narrow": {"deny": ["* /a"]}}}}, "a pod could replace it"),
    (extra_env("SWIRLS_PROXY_POLICY__NARROW__DENY"), "a pod could replace it"),
]


@pytest.mark.parametrize(("values", "reason"), BAD_SIDECAR)
def test_both_charts_refuse_bad_sidecar_values(library, values, reason):
    assert reason in refusal(library(values))
    # With no annotations allowed, no pod could supply what is missing.
    assert reason in refusal(
        template({**values, "injector": {"allowedOverrides": []}}, helm="helm3")
    )


@pytest.mark.parametrize(("values", "reason"), BAD_INJECTOR)
def test_the_injector_refuses_bad_values(values, reason):
    assert reason in refusal(template(values))
