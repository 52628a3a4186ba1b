"""Whom calls go as, and which are let through, for pods that run."""

import pytest

from kit import example_chart, merged, run
from kube import (
    AUDIENCE,
    SECRETS,
    STAY,
    TEST_IMAGE,
    WORKFLOW,
    curl,
    helm_install,
    injected_namespace,
    pod,
)
from sandbox import CLERK_SECRET


@pytest.mark.injector
def test_clerk_with_each_users_mode(sandbox):
    clerk = {"kind": "clerk", "url": sandbox.url, "audience": AUDIENCE}
    config = {"source": clerk, "users": {"issuers": [f"{sandbox.url}/idp"]}}
    with injected_namespace(merged(sandbox.values, {"config": config})) as space:
        space.secret("swirls-proxy", secret=CLERK_SECRET)
        off = space.start(pod("off"))
        optional = space.start(pod("optional", {"users-mode": "optional"}))
        # With no workload identity it needs no Secret, so a missing one mustn't hold it up.
        required = space.start(pod("required", {"users-mode": "required", "secret": "absent"}))
        apps, alice = (off, optional, required), sandbox.jwt("alice")

        machine = "mch_sandbox"
        assert [app.first_call() for app in apps] == [machine, machine, "USER_TOKEN_REQUIRED"]
        assert [app.call(bearer=alice) for app in (optional, required)] == ["alice", "alice"]
        assert off.sh(curl(bearer=alice)).endswith(" 401\n")
        assert "\nswirls_proxy_ready 1\n" in required.sh("curl -s http://127.0.0.1:9693/metrics")


@pytest.mark.injector
def test_annotations_tighten_the_policy_and_cannot_loosen_it(team, sandbox):
    team.secret("agent", token=sandbox.jwt("agent"))
    asked = {
        "everything": {"policy-allow": "* /*", "policy-deny": "* /nothing"},
        "allow": {"policy-allow": "POST /api/rpc/projects/*, POST /api/rpc/secrets/*"},
        "deny": {"policy-deny": 'workflows.* $subject="a, $(b)"|agent, idp.*'},
    }
    apps = {name: team.start(pod(name, {"secret": "agent", **asked[name]})) for name in asked}
    paths = [SECRETS, "/beyond/the/allow/list", WORKFLOW]
    got = {
        name: [app.first_call(), *(app.call(path=p) for p in paths)] for name, app in apps.items()
    }
    denied = "POLICY_DENIED"
    assert got == {
        "everything": ["agent", denied, denied, "ok"],
        "allow": ["agent", denied, denied, denied],
        "deny": ["agent", denied, denied, denied],
    }
    assert "secrets/listSecrets" not in sandbox.actions("agent")


@pytest.mark.injector
def test_a_projected_service_account_token_is_the_jwt(sandbox):
    credential = {"secretName": "", "serviceAccountToken": {"audience": "unused"}}
    with injected_namespace(merged(sandbox.values, {"credential": credential})) as space:
        app = space.start(pod(annotations={"audience": AUDIENCE}))
        # Like Swirls, the sandbox doesn't trust the cluster as an issuer. The JWT still got there,
        # so it was readable and had the audience.
        assert app.first_call() == "EXCHANGE_REJECTED"
        report = app.attempt("swirls-proxy", "doctor", name="swirls-proxy").stdout
        assert f"system:serviceaccount:{space.name}:default" in report


def test_a_private_ca_is_trusted_only_when_the_chart_is_given_it(plain, sandbox, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "ca.crt"
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost"
    extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    run("openssl", *request.split(), *extensions.split(), "-keyout", key, "-out", certificate)
    plain.kubectl("create", "configmap", "ca", "--from-file", certificate)

    # The app's container plays the upstream too.
    serve = f"""
        printf '%s' '{key.read_text()}{certificate.read_text()}' >/dev/shm/pem
        openssl s_server -quiet -www -accept 127.0.0.1:8443 -cert /dev/shm/pem & {STAY}
    """
    bundles = {"trusting": "ca", "wary": ""}
    with example_chart() as chart:
        for name, bundle in bundles.items():
            upstream = {"upstream": {"url": "https://localhost:8443"}}
            sidecar = merged(
                sandbox.values, {"caBundle": {"configMapName": bundle}, "config": upstream}
            )
            values = {"image": TEST_IMAGE, "command": ["sh", "-c", serve], "swirlsProxy": sidecar}
            helm_install(plain, name, chart, values)
    trusting, wary = (plain.pod_of(f"app.kubernetes.io/name={name}").ready() for name in bundles)
    assert "s_server" in trusting.sh('curl -s --retry 3 "$SWIRLS_API_URL"')
    assert "certificate" in wary.sh('curl -s "$SWIRLS_API_URL"')
