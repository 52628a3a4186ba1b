"""The guards with no injector, which need only Kubernetes 1.30."""

import copy
import json

import pytest

from kit import eventually, example_chart, full_sidecar_values, merged, named, refusal
from kube import (
    DENIED,
    GATED,
    INJECT,
    NOWHERE,
    PROMPTLY,
    SECRETS,
    TEST_IMAGE,
    container,
    helm_install,
    install,
    kustomized,
    library_pod,
    namespace,
    pod,
    release,
    selecting,
)

REQUIRED = {"livePolicy": {"required": True}}
EXPOSED = "could read the credential"
SETTINGS = "must have the platform's settings"
PLATFORMS = "swirls-proxy-platform-policy"


def guarding(space, values, **guards):
    own = {
        "injector": {"enabled": False},
        "guards": {"enabled": True, "namespaceSelector": selecting(space), **guards},
        "policies": [{"namespaces": [space.name], "deny": ["secrets.*"]}],
    }
    return merged(values, own)


@pytest.fixture(scope="module")
def chart():
    with example_chart() as chart:
        yield chart


@pytest.fixture(scope="module")
def space(sandbox):
    guards = {"secrets": ["billing"], "images": ["mirror/proxy:1"], "allowedEnv": ["TZ"]}
    with namespace() as space, release(space, guarding(space, sandbox.values, **guards), "helm3"):
        space.secret("swirls-proxy", token=sandbox.jwt("guarded"))
        yield space


@pytest.fixture(scope="module")
def true_pod(chart, sandbox):
    return library_pod(chart, merged(sandbox.values, REQUIRED), "probe")


def test_pods_from_the_library_and_the_component_run_under_the_policy(space, chart, sandbox):
    sidecar = merged(sandbox.values, REQUIRED)
    helm_install(space, "app", chart, {"image": TEST_IMAGE, "swirlsProxy": sidecar})
    space.apply(*kustomized("guarded-example", sandbox.url))
    apps = [space.pod_of("app.kubernetes.io/name=app"), space.pod_of("app=reporter")]
    for app in apps:
        assert [app.first_call(), app.call(path=SECRETS)] == ["guarded", DENIED]
    lead = space.as_admin("lead")
    assert "is the platform's" in refusal(lead.attempt("delete", "cm/swirls-proxy-policy"))
    for app in apps:
        swap = lead.attempt("set", "image", f"pod/{app.name}", f"swirls-proxy={TEST_IMAGE}")
        assert "is set by its chart" in refusal(swap)
        lead.kubectl("annotate", "pod", app.name, "swirls-proxy/stop=a drill")
        app.comes_to(DENIED)


def changed(manifest, change):
    manifest = copy.deepcopy(manifest)
    change(manifest["spec"], manifest["spec"]["initContainers"][0])
    return manifest


def sidecar_with(**fields):
    return lambda _, sidecar: sidecar.update(fields)


def spec_with(**fields):
    return lambda spec, _: spec.update(fields)


def app_with(**fields):
    return lambda spec, _: spec["containers"][0].update(fields)


def adding(field, **item):
    return lambda _, sidecar: sidecar[field].append(item)


def setting(name, value):
    return adding("env", name=f"SWIRLS_PROXY_{name}", value=value)


def without(field, name):
    return lambda _, sidecar: sidecar[field].remove(named(sidecar[field])[name])


def volume(name, **source):
    def change(spec, _):
        spec["volumes"][list(named(spec["volumes"])).index(name)] = {"name": name, **source}

    return change


def frozen_policy(_, sidecar):
    named(sidecar["volumeMounts"])[PLATFORMS]["subPath"] = "nothing"


def small_pod(spec, sidecar):
    sidecar["resources"] = {}
    spec["resources"] = {"limits": {"memory": "64Mi"}}


def shadowing(path):
    return adding("volumeMounts", name="swirls-proxy-team-policy", mountPath=path)


def policy_volume(**changes):
    return volume(PLATFORMS, configMap={"name": "swirls-proxy-policy", **changes})


SECRET_KEY = {"secretKeyRef": {"name": "swirls-proxy", "key": "token"}}
DOCTOR = {"exec": {"command": ["swirls-proxy", "doctor"]}}
OTHER_STOP = {"items": [{"path": "reason", "fieldRef": {"fieldPath": "metadata.annotations['a']"}}]}
VOLUME = "must be as the platform's chart has it"
REFUSED = {
    "no folders": (without("env", "SWIRLS_PROXY_POLICY__DIR"), "Set SWIRLS_PROXY_POLICY__DIR to"),
    "other folders": (setting("POLICY__DIR", "/etc/ssl"), SETTINGS),
    "dotted": (setting("POLICY.DIR", "/etc/ssl"), "is not one of them"),
    "lower case": (setting("policy__dir", "/etc/ssl"), "is not one of them"),
    "no stop": (without("env", "SWIRLS_PROXY_POLICY__STOP_FILE"), SETTINGS),
    "no trail": (without("env", "SWIRLS_PROXY_AUDIT__OUTPUT"), SETTINGS),
    "optional trail": (setting("AUDIT__REQUIRED", "false"), "is not one of them"),
    "no rule": (setting("POLICY__NARROW__ALLOW", "[]"), "NARROW__ALLOW is empty"),
    "blank": (setting("POLICY__NARROW__DENY", ""), "NARROW__DENY is empty"),
    "little memory": (sidecar_with(resources={"limits": {"memory": "24Mi"}}), "at least 128Mi"),
    "a small pod": (small_pod, "at least 128Mi"),
    "observe": (setting("POLICY__MODE", "observe"), "POLICY__MODE is not one of them"),
    "upstream": (setting("UPSTREAM__URL", "http://127.0.0.1:9"), SETTINGS),
    "any user": (setting("USERS__MODE", "optional"), "needs config.users.issuers"),
    "egress": (adding("env", name="HTTPS_PROXY", value="http://127.0.0.1:9"), SETTINGS),
    "envFrom": (sidecar_with(envFrom=[{"configMapRef": {"name": "own"}}]), "no envFrom"),
    "secret as a rule": (
        adding("env", name="SWIRLS_PROXY_POLICY__NARROW__DENY", valueFrom=SECRET_KEY),
        "may not refer to a Secret",
    ),
    "variable as a rule": (setting("POLICY__NARROW__DENY", "$$$(A)"), "another variable"),
    "no mount": (without("volumeMounts", PLATFORMS), f"must mount {PLATFORMS}"),
    "subPath": (frozen_policy, f"must mount {PLATFORMS}"),
    "over the roots": (shadowing("/etc/ssl/certs"), "Remove its mount at /etc/ssl/certs"),
    "by a detour": (shadowing("/var/run/secrets/azure/../../../../etc"), "Remove its mount"),
    "optional": (policy_volume(optional=True), "Set livePolicy.required=true"),
    "another policy": (policy_volume(name="own"), VOLUME),
    "some files": (policy_volume(items=[{"key": "policy.yaml", "path": ".skipped"}]), VOLUME),
    "emptyDir": (volume(PLATFORMS, emptyDir={}), VOLUME),
    "another stop": (volume("swirls-proxy-stop", downwardAPI=OTHER_STOP), VOLUME),
    "image": (sidecar_with(image=TEST_IMAGE), "must have the platform's image"),
    "args": (sidecar_with(args=["--set", "policy.dir="]), "no command, args"),
    "message": (sidecar_with(terminationMessagePath="/etc/hosts"), "terminationMessagePath"),
    "probe": (sidecar_with(livenessProbe=DOCTOR), "only its own `probe`"),
    "hook": (sidecar_with(lifecycle={"preStop": DOCTOR}), "only its own `probe`"),
    "unwatched": (sidecar_with(ports=[]), "monitoring finds it"),
    "renamed": (sidecar_with(name="helper"), f"helper {EXPOSED}"),
    "app mounts": (
        app_with(volumeMounts=[{"name": "swirls-proxy-secret", "mountPath": "/x"}]),
        EXPOSED,
    ),
    "app refers": (app_with(env=[{"name": "JWT", "valueFrom": SECRET_KEY}]), EXPOSED),
    "shared pids": (spec_with(shareProcessNamespace=True), "with shareProcessNamespace"),
    "resolver": (spec_with(dnsConfig={"nameservers": ["127.0.0.1"]}), "dnsConfig could send"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_false_sidecar_is_refused_labelled_or_not(space, true_pod, case):
    change, reason = REFUSED[case]
    manifest = changed(true_pod, change)
    for labels in ({}, INJECT, {"swirls-proxy/inject": "false"}):
        manifest["metadata"]["labels"] = labels
        assert reason in refusal(space.submit(manifest))


ADMITTED = {
    "as it is": sidecar_with(),
    "narrower": setting("POLICY__NARROW__DENY", "* * $$subject=a"),
    "resources": sidecar_with(resources={"limits": {"memory": "1Gi"}}),
    "own secret": volume("swirls-proxy-secret", secret={"secretName": "own"}),
    "a listed image": sidecar_with(image="mirror/proxy:1"),
    "a listed variable": adding("env", name="TZ", value="UTC"),
    "a cloud's variable": adding("env", name="AWS_REGION", value="eu-west-1"),
    "the API's token": spec_with(automountServiceAccountToken=True),
}


@pytest.mark.parametrize("case", ADMITTED)
def test_a_true_sidecar_is_admitted(space, true_pod, case):
    assert space.admitted(changed(true_pod, ADMITTED[case]))


def with_secret(name, app="app"):
    mounts = [{"name": "jwt", "mountPath": "/x"}]
    volumes = [{"name": "jwt", "secret": {"secretName": name}}]
    return pod("bare", labels={}, containers=[container(app, volumeMounts=mounts)], volumes=volumes)


def test_a_pod_with_no_sidecar_may_have_any_secret_but_the_credential(space):
    assert space.admitted(with_secret("database"))
    for manifest in map(with_secret, ("swirls-proxy", "billing")):
        assert EXPOSED in refusal(space.submit(manifest))
    assert EXPOSED in refusal(space.submit(with_secret("swirls-proxy", app="swirls-proxy")))

    space.apply(pod("plain", labels={}, **GATED))
    debugger = container("debug", env=[{"name": "JWT", "valueFrom": SECRET_KEY}])
    patch = json.dumps({"spec": {"ephemeralContainers": [debugger]}})
    result = space.attempt("patch", "pod/plain", "--subresource=ephemeralcontainers", "-p", patch)
    assert EXPOSED in refusal(result)
    with namespace() as elsewhere:
        assert elsewhere.admitted(with_secret("swirls-proxy"))


def test_the_library_with_every_value_matches_the_guards_with_the_same(chart):
    values = merged(merged(NOWHERE, full_sidecar_values()), REQUIRED)
    strict = {"injector": {"allowedOverrides": []}}
    with namespace() as space, release(space, merged(guarding(space, values), strict)):

        def differing(**changes):
            return space.submit(library_pod(chart, merged(values, changes)))

        assert differing().returncode == 0, differing().stderr
        assert VOLUME in refusal(differing(credential={"secretName": "own"}))
        assert VOLUME in refusal(differing(credential={"serviceAccountToken": {"audience": "b"}}))
        assert VOLUME in refusal(differing(caBundle={"configMapName": "own"}))
        assert "AUDIENCE" in refusal(differing(config={"source": {"audience": "b"}}))
        assert "must be optional" in refusal(differing(config={"users": {"mode": "off"}}))
        aliases = [{"ip": "127.0.0.1", "hostnames": ["a.test"]}]
        aliased = changed(library_pod(chart, values), spec_with(hostAliases=aliases))
        assert "this namespace's CA bundle" in refusal(space.submit(aliased))


def test_a_sidecar_for_users_alone_needs_none_of_the_platforms_source(chart):
    values = merged(NOWHERE, {**REQUIRED, "config": {"users": {"issuers": ["http://127.0.0.1:9"]}}})
    own = {"config": {"users": {"mode": "required"}}, "credential": {"secretName": ""}}
    with namespace() as space, release(space, guarding(space, values)):
        assert space.admitted(library_pod(chart, merged(values, own)))


def test_with_no_selector_only_pods_with_a_sidecar_are_checked_and_may_be_only_warned(chart):
    with namespace() as space:
        values = guarding(space, NOWHERE)
        del values["guards"]["namespaceSelector"]
        lacking = library_pod(chart, NOWHERE)
        with release(space, values):
            assert "livePolicy.required" in refusal(space.submit(lacking))
            assert space.admitted(with_secret("swirls-proxy"))
            install(space, merged(values, {"guards": {"warnOnly": True}}))
            eventually("a warning alone", lambda: not space.submit(lacking).returncode)
            assert "livePolicy.required" in space.submit(lacking).stderr


def test_a_team_cannot_steer_the_azure_source(chart):
    source = {"kind": "azure", "audience": "a", "url": "http://127.0.0.1:9"}
    values = merged(NOWHERE, {**REQUIRED, "config": {"source": source}})
    webhooks = {
        "AZURE_CLIENT_ID": "own",
        "AZURE_TENANT_ID": "00000000-0000-0000-0000-000000000000",
        "AZURE_FEDERATED_TOKEN_FILE": "/var/run/secrets/azure/tokens/azure-identity-token",
        "AZURE_AUTHORITY_HOST": "https://login.microsoftonline.com/",
    }
    with namespace() as space, release(space, guarding(space, values)):

        def submit(variables):
            """A dry run, so nothing is called."""
            env = [{"name": name, "value": value} for name, value in variables.items()]
            return space.submit(library_pod(chart, merged(values, {"extraEnv": env})))

        assert submit(webhooks).returncode == 0, submit(webhooks).stderr
        assert "any identity of its node" in refusal(submit({"AZURE_CLIENT_ID": "other"}))
        for name, value in [
            ("AZURE_AUTHORITY_HOST", "https://login.microsoftonline.com.example.test/"),
            ("AZURE_FEDERATED_TOKEN_FILE", "/var/run/secrets/swirls-proxy/token"),
            ("AZURE_FEDERATED_TOKEN_FILE", "/var/run/secrets/azure/../swirls-proxy/token"),
            ("AZURE_TENANT_ID", "../other"),
        ]:
            assert f"{name} in the swirls-proxy" in refusal(submit(webhooks | {name: value}))


def test_policies_alone_are_guarded():
    with namespace() as space:
        policies = [{"namespaces": [space.name], "deny": ["secrets.*"]}]
        with release(space, {"injector": {"enabled": False}, "policies": policies}):
            lead, delete = (
                space.as_admin("lead"),
                ["delete", "cm/swirls-proxy-policy", "--dry-run=server"],
            )
            eventually("the guard", lambda: "is the platform's" in lead.attempt(*delete).stderr)


def test_a_namespace_with_a_policy_is_held_to_it_outside_the_selector(chart):
    with namespace() as space, namespace() as listed:
        policies = [{"namespaces": [listed.name], "deny": ["secrets.*"]}]
        with release(space, {**guarding(space, NOWHERE), "policies": policies}):
            lacking = library_pod(chart, NOWHERE)
            eventually("the guards", lambda: listed.submit(lacking).returncode, PROMPTLY)
            assert "livePolicy.required" in refusal(listed.submit(lacking))
            assert listed.admitted(library_pod(chart, merged(NOWHERE, REQUIRED)))


@pytest.mark.injector
def test_injected_pods_pass_the_guards_too():
    values = merged(NOWHERE, full_sidecar_values())
    with namespace() as space:
        both = merged(guarding(space, values), {"injector": {"enabled": True}})
        with release(space, both):
            eventually("the guards", lambda: space.submit(with_secret("oauth-client")).returncode)
            annotations = {"secret": "a", "audience": "b", "policy-deny": "* * $subject=c"}
            assert space.admitted(pod(annotations=annotations, restartPolicy="Never"))
