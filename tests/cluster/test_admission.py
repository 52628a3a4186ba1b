"""What the API server makes of a pod, by dry runs: no pod here is started."""

import json

import pytest

from kit import (
    LIVE,
    env_of,
    eventually,
    example_chart,
    full_sidecar_values,
    full_values,
    merged,
    named,
    refusal,
)
from kube import (
    GATED,
    IMAGE,
    ISSUERS,
    NOWHERE,
    aimed_at,
    container,
    injected_namespace,
    library_pod,
    namespace,
    pod,
    release,
    selecting,
)

pytestmark = pytest.mark.injector

APP_ENV = {"SWIRLS_API_URL": "http://127.0.0.1:8693/api", "SWIRLS_API_KEY": "swirls-proxy"}
DENY = '["* /api/rpc/secrets/*"]'


@pytest.fixture(scope="module")
def space():
    """Not `restricted`, so that a refusal here is the chart's own."""
    config = {
        "users": {"mode": "optional", **ISSUERS},
        "policy": {"deny": ["* /api/rpc/secrets/*"]},
    }
    with injected_namespace(merged(NOWHERE, {"config": config}), security="privileged") as space:
        yield space


@pytest.fixture(scope="module")
def full():
    overrides = full_values()["injector"]["allowedOverrides"]
    values = merged(NOWHERE, {**full_sidecar_values(), "injector": {"allowedOverrides": overrides}})
    with injected_namespace(values, "helm3") as space:
        yield space


def sidecar(spec):
    first = spec["initContainers"][0]
    assert first["name"] == "swirls-proxy"
    return first


def setting(spec, name):
    return env_of(sidecar(spec))[f"SWIRLS_PROXY_{name}"]


@pytest.mark.parametrize("labels", [{}, {"swirls-proxy/inject": "false"}])
def test_a_pod_that_does_not_ask_is_untouched(space, labels):
    manifest = pod(labels=labels, annotations={"typo": "x"}, hostNetwork=True)
    with namespace("privileged") as elsewhere:
        assert space.admitted(manifest) == elsewhere.admitted(manifest)


@pytest.mark.usefixtures("space")
def test_the_label_does_nothing_outside_the_selected_namespaces():
    with namespace() as elsewhere:
        assert "initContainers" not in elsewhere.admitted(pod())


def test_a_pod_with_no_init_containers_volumes_env_or_annotations(space):
    manifest = pod()
    del manifest["metadata"]["annotations"]
    spec = space.admitted(manifest)
    assert (sidecar(spec)["image"], sidecar(spec)["restartPolicy"]) == (IMAGE, "Always")
    assert sidecar(spec)["resources"] == {
        "requests": {"cpu": "10m", "memory": "32Mi"},
        "limits": {"memory": "128Mi"},
    }
    assert setting(spec, "MAX_CONNECTIONS") == "1024"
    assert setting(spec, "AUDIT__OUTPUT") == "stdout"
    assert [name for name, value in env_of(sidecar(spec)).items() if not value] == []
    assert set(named(spec["volumes"])) == {"swirls-proxy-secret", *LIVE}
    assert spec["volumes"][0]["secret"]["secretName"] == "swirls-proxy"
    assert "startupProbe" in sidecar(spec)
    assert env_of(spec["containers"][0]) == APP_ENV
    assert "volumeMounts" not in spec["containers"][0]


def test_a_pod_keeps_its_own_init_containers_volumes_and_variables(space):
    own = [{"name": "SWIRLS_API_KEY", "value": "own"}, {"name": "X", "value": "$(SWIRLS_API_URL)"}]
    spec = space.admitted(
        pod(
            initContainers=[container("migrate")],
            containers=[container("one", env=own), container("two")],
            volumes=[{"name": "data", "emptyDir": {}}],
        )
    )
    assert list(named(spec["initContainers"])) == ["swirls-proxy", "migrate"]
    assert set(named(spec["volumes"])) == {"data", "swirls-proxy-secret", *LIVE}
    assert env_of(spec["initContainers"][1]) == env_of(spec["containers"][1]) == APP_ENV
    url = {"name": "SWIRLS_API_URL", "value": APP_ENV["SWIRLS_API_URL"]}
    assert spec["containers"][0]["env"] == [url, *own]


def test_a_large_pod_is_within_the_cost_limits(space):
    env = [{"name": f"V{number}", "value": "x" * 100} for number in range(200)]
    rules = "\n".join(f"POST /api/rpc/namespace{number}/*" for number in range(200))
    containers = [container(f"c{number}", env=env) for number in range(20)]
    spec = space.admitted(
        pod(annotations={"policy-allow": rules, "policy-deny": rules}, containers=containers)
    )
    assert [len(one["env"]) for one in spec["containers"]] == [202] * 20


def test_a_copy_of_an_injected_pod_comes_out_the_same(space):
    spec = space.admitted(pod())
    assert space.admitted(pod(**spec)) == spec


def test_a_pods_own_sidecar_gives_way_to_the_charts(space):
    own = container("swirls-proxy", env=[{"name": "SWIRLS_PROXY_POLICY__DENY", "value": ""}])
    volumes = [{"name": "swirls-proxy-secret", "secret": {"secretName": "other"}}]
    spec = space.admitted(pod(initContainers=[container("first"), own], volumes=volumes))
    usual = space.admitted(pod(initContainers=[container("first")]))
    assert spec == usual
    assert setting(spec, "POLICY__DENY") == DENY


def test_each_annotation_has_its_effect(space):
    annotations = {
        "secret": "other",
        "audience": "swirls:aud:$(HOME)",
        "containers": "one, three",
        "cpu": "0.5",
        "memory": "256Mi",
        "users-mode": "required",
        "policy-allow": "POST /api/rpc/projects/*,\nGET /chat/*\n",
        "policy-deny": '["* /a", "delete /b"]',
    }
    apps = [container(name) for name in ("one", "two", "three")]
    spec = space.admitted(pod(annotations=annotations, containers=apps))
    assert spec["volumes"][0]["secret"]["secretName"] == "other"
    assert setting(spec, "SOURCE__AUDIENCE") == "swirls:aud:$$(HOME)"
    assert [env_of(app) for app in spec["containers"]] == [APP_ENV, {}, APP_ENV]
    assert sidecar(spec)["resources"] == {
        "requests": {"cpu": "500m", "memory": "256Mi"},
        "limits": {"memory": "256Mi"},
    }
    assert setting(spec, "USERS__MODE") == "required"
    assert setting(spec, "POLICY__NARROW__ALLOW") == annotations["policy-allow"]
    assert setting(spec, "POLICY__NARROW__DENY") == annotations["policy-deny"]
    assert setting(spec, "POLICY__DENY") == DENY


def test_an_install_with_every_value(full):
    annotations = {"image": "example.com/canary:2", "cpu": "2", "audience": "other"}
    secrets = [{"name": "own"}, {"name": "regcred"}]
    spec = full.admitted(pod(annotations=annotations, imagePullSecrets=secrets))
    volumes = named(spec["volumes"])
    assert sidecar(spec)["image"] == "example.com/canary:2"
    assert sidecar(spec)["resources"]["limits"]["cpu"] == "2"
    assert sidecar(spec)["env"][-1]["valueFrom"]["fieldRef"]["fieldPath"] == "spec.nodeName"
    assert set(volumes) == set(named(sidecar(spec)["volumeMounts"]))
    (projection,) = volumes["swirls-proxy-token"]["projected"]["sources"]
    assert projection["serviceAccountToken"]["audience"] == "other"
    assert setting(spec, "SOURCE__AUDIENCE") == "other"
    assert spec["imagePullSecrets"] == secrets
    assert env_of(spec["containers"][0])["SWIRLS_API_URL"] == "http://127.0.0.1:7000/api"
    assert full.admitted(pod())["imagePullSecrets"] == [{"name": "regcred"}]
    assert "must be an image" in refusal(full.submit(pod(annotations={"image": "two words"})))


def mounting(name="own", **source):
    app = container(volumeMounts=[{"name": name, "mountPath": "/x"}])
    return pod(containers=[app], volumes=[{"name": name, **source}] if source else [])


def test_an_app_may_not_mount_a_token_for_the_same_audience(full):
    def with_token(audience):
        token = {"serviceAccountToken": {"audience": audience, "path": "token"}}
        return full.submit(mounting(projected={"sources": [token]}))

    assert "could read the credential" in refusal(with_token("api"))
    assert with_token("vault").returncode == 0


def test_an_app_may_mount_the_ca_bundle_but_no_extra_volume():
    vault = {"name": "swirls-proxy-vault", "csi": {"driver": "secrets-store.csi.k8s.io"}}
    values = {
        "caBundle": {"configMapName": "company-ca"},
        "extraVolumes": [vault],
        "extraVolumeMounts": [{"name": vault["name"], "mountPath": "/vault"}],
    }
    with injected_namespace(merged(NOWHERE, values)) as space:
        assert "app could read the credential" in refusal(space.submit(mounting(vault["name"])))
        assert vault["name"] in named(space.admitted(mounting("swirls-proxy-ca"))["volumes"])


def test_an_app_may_mount_another_secret(space):
    assert "own" in named(space.admitted(mounting(secret={"secretName": "database"}))["volumes"])


def test_an_app_may_not_mount_a_secret_that_the_guards_list():
    with injected_namespace(merged(NOWHERE, {"guards": {"secrets": ["billing"]}})) as space:
        assert EXPOSED in refusal(space.submit(mounting(secret={"secretName": "billing"})))
        assert space.admitted(pod(annotations={"secret": "billing"}))


def test_the_charts_credential_is_still_one_when_the_pod_names_another(space, full):
    def naming(annotation, manifest):
        return merged(manifest, {"metadata": {"annotations": {f"swirls-proxy/{annotation}": "b"}}})

    secret = naming("secret", mounting(secret={"secretName": "swirls-proxy"}))
    assert EXPOSED in refusal(space.submit(secret))
    token = {"serviceAccountToken": {"audience": "api", "path": "token"}}
    assert EXPOSED in refusal(
        full.submit(naming("audience", mounting(projected={"sources": [token]})))
    )


def test_a_pod_may_not_redirect_a_name_that_is_called_over_plain_http():
    def aliasing(name):
        return space.submit(pod(hostAliases=[{"ip": "127.0.0.1", "hostnames": ["a.test", name]}]))

    config = {"upstream": {"url": "https://api.test"}}
    with injected_namespace(merged(aimed_at("http://Auth.test:8080"), {"config": config})) as space:
        assert "calls auth.test with no TLS" in refusal(aliasing("auth.test"))
        assert aliasing("api.test").returncode == 0
        for resolver in ({"nameservers": ["127.0.0.1"]}, {"searches": ["a.test"]}):
            assert "dnsConfig could send" in refusal(space.submit(pod(dnsConfig=resolver)))
        assert space.admitted(pod(dnsConfig={"options": [{"name": "ndots", "value": "2"}]}))


def test_two_releases_that_select_one_namespace_refuse_its_pods_and_are_both_named():
    with injected_namespace(NOWHERE) as first, namespace() as second:
        both = {"injector": {"namespaceSelector": selecting(first, second)}}
        with release(second, merged(NOWHERE, both)):
            # Either may run last, so one try proves little.
            for _ in range(16):
                reason = refusal(first.submit(pod()))
                assert "both select this pod" in reason
                assert all(f"{one.name}/{one.name}" in reason for one in (first, second))
        eventually("the first to work again", lambda: not first.submit(pod()).returncode)


def test_beside_the_injector_a_teams_own_sidecar_is_left_alone(space):
    with example_chart() as chart:
        own = library_pod(chart, merged(NOWHERE, {"config": {"log": {"level": "debug"}}}))
    assert setting(space.admitted(own), "LOG__LEVEL") == "debug"


def test_an_image_that_is_pinned_by_digest_gets_live_policy(full):
    for annotations in ({}, {"image": "example.com/canary:next", "stop": "now"}):
        spec = full.admitted(pod(annotations=annotations))
        assert "/team" in setting(spec, "POLICY__DIR")
        assert setting(spec, "POLICY__STOP_FILE")
        assert set(named(spec["volumes"])) > LIVE


def test_users_need_the_charts_issuers():
    with injected_namespace(NOWHERE) as space:
        for mode in ("optional", "required"):
            reason = refusal(space.submit(pod(annotations={"users-mode": mode})))
            assert "needs config.users.issuers" in reason


AMOUNTS = {"cpu": "100m", "memory": "256Mi"}


@pytest.mark.parametrize(
    ("whole", "requests"),
    [
        ({"limits": {"cpu": "1", "memory": "1Gi"}}, {"cpu": "0", "memory": "0"}),
        ({"requests": AMOUNTS, "limits": AMOUNTS}, {"cpu": "0", "memory": "0"}),
        ({"requests": {"memory": "256Mi"}}, {"cpu": "10m", "memory": "0"}),
    ],
)
def test_the_sidecar_shares_what_a_pod_asks_for_as_a_whole(space, whole, requests):
    spec = space.admitted(
        pod(resources=whole, containers=[container(resources={"requests": AMOUNTS})])
    )
    assert sidecar(spec)["resources"] == {"requests": requests, "limits": {"memory": "128Mi"}}


def test_a_pod_whose_whole_limit_is_below_the_sidecars_is_told_so(space, full):
    reason = refusal(space.submit(pod(resources={"limits": {"memory": "100Mi"}})))
    assert "limits.memory, and needs 128Mi of it" in reason
    assert "limits.cpu, and needs 1 of it" in refusal(
        full.submit(pod(resources={"limits": AMOUNTS}))
    )


def test_the_sidecars_memory_cannot_be_lowered_in_place(space):
    def resize(memory):
        own = {"name": "swirls-proxy", "resources": {"limits": {"memory": memory}}}
        patch = json.dumps({"spec": {"initContainers": [own]}})
        return space.attempt("patch", "pod/resized", "--subresource=resize", "-p", patch)

    space.apply(pod("resized", **GATED))
    assert "must be at least 128Mi" in refusal(resize("64Mi"))
    assert resize("256Mi").returncode == 0


def test_a_guaranteed_pod_stays_so_only_if_the_sidecars_requests_are_its_limits(space):
    def quality(space):
        app = container(resources={"limits": {"cpu": "1", "memory": "1Gi"}})
        return json.loads(space.submit(pod(containers=[app])).stdout)["status"]["qosClass"]

    assert quality(space) == "Burstable"
    amounts = {"cpu": "250m", "memory": "128Mi"}
    resources = {"resources": {"requests": amounts, "limits": amounts}}
    with injected_namespace(merged(NOWHERE, resources)) as fixed:
        assert quality(fixed) == "Guaranteed"


@pytest.mark.parametrize(
    "rules",
    [
        "secrets.*",
        "MCP /mcp",
        "WS /chat/*,\n  workflows.executeWorkflow workflowId=wf_a|wf_* input.user=$subject n<=1\n",
        'a.b c="d, \\"e\\"", * * $subject=f',
        json.dumps(['a.b c="d, e"', "* /api/rpc/a.b"]),
        '["a.b c\\u003c=1"]',
        "'a.b', '* /a'",
    ],
)
def test_an_annotation_takes_the_whole_syntax_of_rules(space, rules):
    spec = space.admitted(pod(annotations={"policy-allow": rules}))
    assert setting(spec, "POLICY__NARROW__ALLOW") == rules.replace("$", "$$")


EXPOSED = "app could read the credential"
REFERENCE = {"name": "JWT", "valueFrom": {"secretKeyRef": {"name": "swirls-proxy", "key": "token"}}}
WHOLE_SECRET = [{"secretRef": {"name": "swirls-proxy"}}]
REFUSED = {
    "hostNetwork": (pod(hostNetwork=True), "with hostNetwork"),
    "hostPID": (pod(hostPID=True), "with hostPID"),
    "shared pids": (pod(shareProcessNamespace=True), "with shareProcessNamespace"),
    "windows": (
        pod(os={"name": "windows"}, containers=[container(securityContext={})]),
        "only on Linux",
    ),
    "label": (pod(labels={"swirls-proxy/inject": "True"}), 'must be "true" or "false"'),
    "name": (pod(containers=[container("swirls-proxy")]), "kept for the sidecar"),
    "port": (pod(containers=[container(ports=[{"containerPort": 9693}])]), "8693 and 9693"),
    "its volume": (mounting("swirls-proxy-secret"), EXPOSED),
    "a second volume": (mounting(secret={"secretName": "swirls-proxy"}), EXPOSED),
    "projected": (mounting(projected={"sources": [{"secret": {"name": "swirls-proxy"}}]}), EXPOSED),
    "env": (pod(containers=[container(env=[REFERENCE])]), EXPOSED),
    "envFrom": (pod(initContainers=[container("init-app", envFrom=WHOLE_SECRET)]), EXPOSED),
}


@pytest.mark.parametrize("case", REFUSED)
def test_an_unsafe_pod_is_refused_with_the_reason(space, case):
    manifest, reason = REFUSED[case]
    assert reason in refusal(space.submit(manifest))


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("image", "example.com/mine", "is not allowed"),
        ("policy-denny", "* /a", "is not allowed"),
        ("secret", "Not_A_Name", "must be the name of a Secret"),
        ("secret", "", "must be the name of a Secret"),
        ("audience", "two words", "must be one audience"),
        ("containers", "app,ghost", "must list containers of this pod"),
        ("containers", "", "must list containers of this pod"),
        ("cpu", "lots", "must be an amount of CPU"),
        ("cpu", "0", "must be an amount of CPU"),
        ("memory", "128m", "must be an amount of memory"),
        ("memory", "24Mi", "must be an amount of memory of at least 128Mi"),
        ("memory", "127Mi", "must be an amount of memory of at least 128Mi"),
        ("memory", "1e99999999", "must be an amount of memory"),
        ("users-mode", "off", "can only tighten"),
        ("users-mode", "", "can only tighten"),
        ("policy-allow", "", "must be one or more rules"),
        ("policy-allow", "[]", "must be one or more rules"),
        ("policy-allow", " , ", "must be one or more rules"),
        ("policy-allow", "$(SWIRLS_PROXY_SOURCE__AUDIENCE)", "must be one or more rules"),
        ("policy-deny", "/api/rpc/secrets/*", "must be one or more rules"),
        ("policy-deny", '["a.b", "secrets"]', "must be one or more rules"),
        ("policy-deny", '["a.b"', "must be one or more rules"),
        ("stop", "", "stops nothing while it is empty"),
        ("policy-deny", "POTS /a", "must be one or more rules"),
        ("policy-deny", "* /a?b", "must be one or more rules"),
        ("policy-deny", "* /api/rpc/(secrets|idp)/*", "must be one or more rules"),
    ],
)
def test_a_bad_annotation_is_refused_with_the_reason(space, key, value, reason):
    assert f"swirls-proxy/{key} {reason}" in refusal(space.submit(pod(annotations={key: value})))


def test_what_the_chart_leaves_open_a_pod_must_give():
    clerk = {"kind": "clerk", "url": "http://127.0.0.1:9"}
    config = {"source": clerk, "users": ISSUERS}
    values = merged(NOWHERE, {"credential": {"secretName": ""}, "config": config})
    with injected_namespace(values) as space:
        assert "names no default Secret" in refusal(space.submit(pod()))
        assert "no default audience" in refusal(space.submit(pod(annotations={"secret": "s"})))
        spec = space.admitted(pod(annotations={"secret": "s", "audience": "a"}))
        assert spec["volumes"][0]["secret"]["optional"] is False


@pytest.mark.parametrize(
    "config",
    [
        {"source": {"kind": "gcp", "url": "http://127.0.0.1:9", "audience": "a"}},
        {"users": {"mode": "required", **ISSUERS}},
    ],
    ids=["gcp", "users only"],
)
def test_an_install_with_no_secret_mounts_none(config):
    values = merged(NOWHERE, {"credential": {"secretName": ""}, "config": config})
    with injected_namespace(values) as space:
        assert set(named(space.admitted(pod())["volumes"])) == LIVE
        assert "has no effect" in refusal(space.submit(pod(annotations={"secret": "s"})))
