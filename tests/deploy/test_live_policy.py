"""That every image gets live policy, and what the value `policies` becomes in the real binary."""

import json

import pytest
import yaml

from kit import (
    CHART,
    HELMS,
    LIVE,
    MINIMAL,
    ROOT,
    env_of,
    example_chart,
    full_values,
    merged,
    named,
    pod_spec,
    refusal,
    rendered,
    run,
    template,
)
from local import api_url, as_the_kubelet_would, call, fetch, helm_test, jwt, local_env, proxy

DIGEST = "sha256:" + "0" * 64
DENY = [{"namespaces": ["a"], "deny": ["secrets.*"]}]
METADATA = {"kind": "gcp", "audience": "a", "url": "http://127.0.0.1:9"}


def of_kind(kind, result):
    return [item for item in rendered(result) if item["kind"] == kind]


def config_maps(values):
    found = of_kind("ConfigMap", template(values))
    assert {item["metadata"]["name"] for item in found} == {"swirls-proxy-policy"}
    return {item["metadata"]["namespace"]: item["data"] for item in found}


@pytest.mark.parametrize("image", [{}, {"tag": "latest"}, {"tag": "123456"}, {"digest": DIGEST}])
@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({"swirls-proxy-team-policy": {"a.yaml": "deny: ['* *']"}}, "a.yaml"),
        ({"swirls-proxy-stop": {"reason": "a drill"}}, "a drill"),
    ],
)
def test_any_image_gets_live_policy_the_stop_and_a_trail(
    library, image, files, reason, sandbox, tmp_path
):
    pod = pod_spec(*rendered(library({"image": image})))
    assert set(named(pod["volumes"])) > LIVE
    files = {**files, "swirls-proxy-secret": {"token": jwt(sandbox, "workload")}}
    env = as_the_kubelet_would(pod["initContainers"][0], tmp_path, files) | local_env(sandbox)
    assert env["SWIRLS_PROXY_AUDIT__OUTPUT"] == "stdout"
    with proxy(env):
        status, body = call(api_url(env))
    assert status == 403
    assert reason in body
    assert of_kind("ConfigMap", template({"image": image, "policies": DENY}))


def test_the_users_folders_add_to_the_charts(library):
    values = {
        "config": {"policy": {"dir": ["/rules"]}},
        "extraVolumes": [{"name": "swirls-proxy-rules", "configMap": {"name": "rules"}}],
        "extraVolumeMounts": [{"name": "swirls-proxy-rules", "mountPath": "/rules"}],
    }
    (sidecar,) = pod_spec(*rendered(library(values)))["initContainers"]
    mounts = named(sidecar["volumeMounts"])
    volumes = ["swirls-proxy-platform-policy", "swirls-proxy-team-policy", "swirls-proxy-rules"]
    folders = json.loads(env_of(sidecar)["SWIRLS_PROXY_POLICY__DIR"])
    assert folders == [mounts[name]["mountPath"] for name in volumes]


def test_each_namespace_gets_a_file_for_each_entry_that_lists_it():
    policies = [
        {"namespaces": ["a", "123"], "deny": ["secrets.*"], "limits": []},
        {"namespaces": ["a"], "allow": ["workflows.*"], "mode": "observe"},
        {"namespaces": ["a"], "name": "cap", "limits": ["1/h * *"]},
    ]
    first = {"deny": ["secrets.*"], "mode": "enforce"}
    found = config_maps({"policies": policies})
    assert {ns: {k: yaml.safe_load(v) for k, v in data.items()} for ns, data in found.items()} == {
        "123": {"policy.yaml": first},
        "a": {
            "policy.yaml": first,
            "policy.2.yaml": {"allow": ["workflows.*"], "mode": "observe"},
            "cap.yaml": {"limits": ["1/h * *"], "mode": "enforce"},
        },
    }


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ({"allow": [], "deny": ["a.b"]}, "policies[1].allow is empty"),
        ({"allow": None, "deny": ["a.b"]}, "allow"),
        ({"deny": []}, "policies[1] has no rules"),
        ({"deny": ["secrets"]}, 'policies[1].deny has "secrets", which is not a rule'),
        ({"limits": ["20 a.b"]}, "which is not a limit"),
        ({"denny": ["a.b"]}, "denny"),
        ({"deny": ["a.b"], "mode": "audit"}, "mode"),
        ({"deny": ["a.b"], "namespaces": []}, "namespaces"),
        ({"deny": ["a.b"], "namespaces": ["team-*"]}, "namespaces"),
    ],
)
def test_a_bad_entry_fails_the_render(entry, reason, helm):
    policies = [*DENY, {"namespaces": ["b"], **entry}]
    assert reason in refusal(template({"policies": policies}, helm=helm))


def test_the_binary_enforces_the_files_with_the_digests_that_the_alert_expects(
    library, sandbox, tmp_path
):
    odd = {
        "namespaces": ["agents"],
        "deny": [" '* /a c=\"é: #\"' ", "* /" + "long/" * 40 + " a=b"],
    }
    declaring = {"namespaces": ["agents"], "name": "own", "procedures": ["a.b"], "deny": ["a.b"]}
    policies = [*full_values()["policies"], odd, declaring]
    (sidecar,) = pod_spec(*rendered(library({})))["initContainers"]
    files = {"swirls-proxy-platform-policy": config_maps({"policies": policies})["agents"]}
    files["swirls-proxy-secret"] = {"token": jwt(sandbox, "workload")}
    env = as_the_kubelet_would(sidecar, tmp_path, files) | local_env(sandbox)
    with proxy(env):
        assert "policy.yaml#allow" in call(api_url(env))[1]
        status = json.loads(fetch(f"http://{env['SWIRLS_PROXY_ADMIN__LISTEN']}/status")[1])

    values = {"policies": policies, "prometheusRule": {"enabled": True}}
    (rules,) = of_kind("PrometheusRule", template(values))
    records = [rule["labels"] for rule in rules["spec"]["groups"][0]["rules"] if "record" in rule]
    wanted = {one["layer"]: one["digest"] for one in records if one["namespace"] == "agents"}
    folder = named(sidecar["volumeMounts"])["swirls-proxy-platform-policy"]["mountPath"]
    assert len(wanted) == 3
    assert wanted == {
        f"{folder}/{layer['layer'].rsplit('/', 1)[1]}": layer["digest"]
        for layer in status["policy"]["layers"]
        if not layer["layer"].endswith("/own.yaml")
    }
    (tmp_path / "rules.yaml").write_text(json.dumps(rules["spec"]))
    run("promtool", "check", "rules", tmp_path / "rules.yaml")


def test_helm_test_reads_every_policy_of_a_large_fleet(sandbox, tmp_path):
    def run_its_pod(last_rule, folder):
        policies = [{"namespaces": [f"n{i}"], "deny": ["secrets.*"]} for i in range(260)]
        policies[-1]["deny"] = [last_rule]
        return helm_test({"policies": policies}, sandbox, folder)

    assert run_its_pod("idp.*", tmp_path / "good").returncode == 0
    assert "policies-259.yaml" in refusal(run_its_pod("* * $subject=$subject", tmp_path / "bad"))


def notes(chart, values, *flags):
    """Helm 3 asks a cluster even for a dry run."""
    command = ["helm", "install", "a", chart, "--dry-run=client", *flags, "-f", "-"]
    return run(*command, stdin=json.dumps(values)).split("\nNOTES:\n")[1]


def chart_notes(values):
    api = {"injector": {"apiVersion": "admissionregistration.k8s.io/v1"}}
    return notes(CHART, merged(api, values), "-f", MINIMAL)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"guards": {"enabled": False}}, "an app may mount the credential"),
        ({"guards": {"enabled": False}, "policies": DENY}, "can change its policy"),
        ({"config": {"source": METADATA}}, "open to the whole pod"),
    ],
)
def test_helm_says_what_is_left_open(values, words):
    assert words in chart_notes(values)
    assert words not in chart_notes({"policies": DENY})


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"injector": {"namespaceSelector": {"matchLabels": {"a": "b"}}}}, '{"a":"b"}'),
        ({"caBundle": {"configMapName": "ours"}}, "create configmap ours --from-file=ca.crt="),
        ({"config": {"users": {"mode": "required", "issuers": ["*"]}}}, "doctor --user-jwt"),
    ],
)
def test_helm_names_each_step_that_the_values_call_for(values, words):
    assert words in chart_notes(values)
    assert words not in chart_notes({})


def test_the_library_says_so_too():
    with example_chart() as chart:
        values = {"swirlsProxy": {"config": {"source": METADATA}}}
        assert "open to the whole pod" in notes(chart, values)


LIMITS = ["5/1h * *"]
COUNTS_ALONE = "each pod counts limits for itself"


@pytest.mark.parametrize(
    "values",
    [
        {"config": {"policy": {"limits": LIMITS}}},
        {"policies": [*DENY, {"namespaces": ["a"], "limits": LIMITS}]},
        {"extraEnv": [{"name": "SWIRLS_PROXY_POLICY__LIMITS", "value": LIMITS[0]}]},
    ],
)
def test_helm_says_that_each_pod_counts_for_itself_unless_there_is_a_ledger(values):
    assert COUNTS_ALONE in chart_notes(values)
    ledger = {"config": {"ledger": {"url": "rediss://a.test"}}, "ledger": {"keySecretName": "k"}}
    shared = chart_notes(merged(values, ledger))
    assert COUNTS_ALONE not in shared
    assert "key, in the Secret k" in shared


def test_the_library_says_that_too_but_only_of_a_limit():
    with example_chart() as chart:
        for limits in (LIMITS, []):
            values = {"swirlsProxy": {"config": {"policy": {"narrow": {"limits": limits}}}}}
            assert (COUNTS_ALONE in notes(chart, values)) == bool(limits)


def test_the_docs_and_the_notes_give_the_same_command_to_refresh():
    (command,) = [line for line in chart_notes({"policies": DENY}).splitlines() if "--all" in line]
    assert command.strip() in (ROOT / "docs/kubernetes-operations.md").read_text()
