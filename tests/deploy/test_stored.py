"""Values that were stored with an earlier release still open, and mean the same."""

import shutil

import pytest
import yaml

from kit import CHART, HELMS, LIVE, ROOT, attempt, env_of, named, pod_spec, rendered
from local import BINARY, as_the_kubelet_would

LIBRARY_KEYS = yaml.safe_load((CHART / "charts/swirls-proxy-lib/values.yaml").read_text()).keys()
SECRET = "/var/run/secrets/swirls-proxy"
EVERY_SIDECARS = {
    "ADMIN__LISTEN": "0.0.0.0:9693",
    "POLICY__DIR": '["/etc/swirls-proxy-policy/platform","/etc/swirls-proxy-policy/team"]',
    "POLICY__STOP_FILE": "/etc/swirls-proxy-stop/reason",
}
SETTINGS = {
    1: {
        "AUDIT__OUTPUT": "false",
        "DRAIN_TIMEOUT": "1m 30s",
        "MAX_CONNECTIONS": "4096",
        "NO_PROXY": ".svc",
        "POLICY__DENY": '["* /api/rpc/secrets/*"]',
        "SOURCE__AUDIENCE": "swirls:aud:example",
        "SOURCE__KIND": "clerk",
        "SOURCE__SECRET_FILE": f"{SECRET}/secret",
        "TLS__CA_FILE": "/etc/swirls-proxy/ca/ca.crt",
        "USERS__MODE": "false",
    },
    2: {
        "AUDIT__OUTPUT": "/audit/log",
        "MAX_CONNECTIONS": "1024",
        "POLICY__LIMITS": '["20/1h workflows.executeWorkflow"]',
        "SOURCE__KIND": "file",
        "SOURCE__PATH": f"{SECRET}/token",
        "USERS__ISSUERS": '["https://clerk.example.com"]',
        "USERS__MODE": "optional",
    },
}


def stored(version):
    return ROOT / f"tests/stored/{version}/chart-values.yaml"


@pytest.mark.parametrize("version", SETTINGS)
def test_the_sidecar_has_the_same_settings_and_the_binary_takes_them(version, library, tmp_path):
    values = yaml.safe_load(stored(version).read_text())
    pod = pod_spec(*rendered(library({key: values[key] for key in LIBRARY_KEYS & values.keys()})))
    (sidecar,) = pod["initContainers"]
    found = {name.removeprefix("SWIRLS_PROXY_"): text for name, text in env_of(sidecar).items()}
    assert found == EVERY_SIDECARS | SETTINGS[version]
    assert sidecar["image"].endswith(values["image"]["digest"] or values["image"]["tag"])
    assert sidecar["resources"] == values["resources"]
    volumes = named(pod["volumes"])
    assert (
        volumes["swirls-proxy-secret"]["secret"]["secretName"] == values["credential"]["secretName"]
    )
    assert set(volumes) > LIVE

    with open("/etc/ssl/certs/ca-certificates.crt") as roots:
        env = as_the_kubelet_would(sidecar, tmp_path, {"swirls-proxy-ca": {"ca.crt": roots.read()}})
    result = attempt(BINARY, "config", env=env)
    assert result.returncode == 0, result.stderr


@pytest.fixture(params=["-f", "--reuse-values"])
def release(request, tmp_path):
    def render(version, helm):
        chart = CHART
        if request.param == "--reuse-values":
            # Helm then leaves out today's defaults.
            chart = shutil.copytree(CHART, tmp_path / "chart")
            (chart / "values.yaml").write_text("{}")
        objects = rendered(attempt(helm, "template", "swirls-proxy", chart, "-f", stored(version)))
        return {f"{item['kind']} {item['metadata']['name']}": item for item in objects}

    return render


@pytest.mark.parametrize("helm", HELMS)
def test_the_release_of_format_1(release, helm):
    objects = release(1, helm)
    injector = objects["MutatingAdmissionPolicy swirls-proxy"]
    assert injector["apiVersion"].endswith("/v1beta1")
    selector = injector["spec"]["matchConstraints"]["namespaceSelector"]
    assert selector == {"matchLabels": {"team": "agents"}}
    variables = named(injector["spec"]["variables"])
    for name in EVERY_SIDECARS | SETTINGS[1]:
        assert f'{name}"' in variables["sidecar"]["expression"]
    allowed = '["swirls-proxy/stop","swirls-proxy/secret","swirls-proxy/policy-deny"]'
    assert allowed in variables["granted"]["expression"]
    assert objects["PodMonitor swirls-proxy"]["metadata"]["labels"]["release"] == "prometheus"
    (group,) = objects["PrometheusRule swirls-proxy"]["spec"]["groups"]
    assert "SwirlsProxyCallsDenied" not in [rule["alert"] for rule in group["rules"]]
    assert "ValidatingAdmissionPolicy swirls-proxy" in objects


@pytest.mark.parametrize("helm", HELMS)
def test_the_release_of_format_2(release, helm):
    objects = release(2, helm)
    policy = objects["ConfigMap swirls-proxy-policy"]
    assert policy["metadata"]["namespace"] == "support"
    assert {name: yaml.safe_load(text) for name, text in policy["data"].items()} == {
        "policy.yaml": {
            "allow": ["workflows.get*"],
            "deny": ["* * $subject=eve"],
            "mode": "enforce",
        },
        "next.yaml": {"limits": ["5/1m * *"], "mode": "observe"},
    }
    guard = objects["ValidatingAdmissionPolicy swirls-proxy-guarded-pods"]["spec"]
    assert guard["matchConstraints"]["namespaceSelector"] == {"matchLabels": {"agents": "true"}}
    (writers,) = objects["ValidatingAdmissionPolicy swirls-proxy-policy"]["spec"]["validations"]
    assert 'group in ["platform"]' in writers["expression"]
    assert "ConfigMap swirls-proxy" in objects
