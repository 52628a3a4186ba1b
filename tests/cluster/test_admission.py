"""What the API server makes of a pod, by dry runs: no pod here is started."""

import pytest

from kit import env_of, full_sidecar_values, full_values, merged, named, refusal
from kube import IMAGE, aimed_at, container, injected_namespace, namespace, pod

pytestmark = pytest.mark.injector

NOWHERE = aimed_at("http://127.0.0.1:9")
APP_ENV = {"SWIRLS_API_URL": "http://127.0.0.1:8693/api", "SWIRLS_API_KEY": "swirls-proxy"}
DENY = '["* /api/rpc/secrets/*"]'


@pytest.fixture(scope="module")
def space():
    """Not `restricted`, so that a refusal here is the chart's own."""
    config = {"users": {"mode": "optional"}, "policy": {"deny": ["* /api/rpc/secrets/*"]}}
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
    assert [volume["secret"]["secretName"] for volume in spec["volumes"]] == ["swirls-proxy"]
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
    assert list(named(spec["volumes"])) == ["data", "swirls-proxy-secret"]
    assert env_of(spec["initContainers"][1]) == env_of(spec["containers"][1]) == APP_ENV
    url = {"name": "SWIRLS_API_URL", "value": APP_ENV["SWIRLS_API_URL"]}
    assert spec["containers"][0]["env"] == [url, *own]


def test_a_large_pod_is_within_the_cost_limits(space):
    env = [{"name": f"V{number}", "value": "x" * 100} for number in range(200)]
    rules = "\n".join(f"POST /api/rpc/namespace{number}/*" for number in range(200))
    containers = [container(f"c{number}", env=env) for number in range(20)]
    spec = space.admitted(pod(annotations={"policy-allow": rules}, containers=containers))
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
    assert len(space.admitted(mounting(secret={"secretName": "database"}))["volumes"]) == 2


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
        ("memory", "1Mi", "must be an amount of memory"),
        ("memory", "1e99999999", "must be an amount of memory"),
        ("users-mode", "off", "can only tighten"),
        ("users-mode", "", "can only tighten"),
        ("policy-allow", "", "must be one or more rules"),
        ("policy-allow", "[]", "must be one or more rules"),
        ("policy-allow", " , ", "must be one or more rules"),
        ("policy-allow", "$(SWIRLS_PROXY_SOURCE__AUDIENCE)", "must be one or more rules"),
        ("policy-deny", "/api/rpc/secrets/*", "must be one or more rules"),
        ("policy-deny", "POST /a GET /b", "must be one or more rules"),
        ("policy-deny", "POTS /a", "must be one or more rules"),
        ("policy-deny", "* /a/../b", "must be one or more rules"),
        ("policy-deny", "* /a?b", "must be one or more rules"),
        ("policy-deny", "* /api/rpc/__batch__", "must be one or more rules"),
    ],
)
def test_a_bad_annotation_is_refused_with_the_reason(space, key, value, reason):
    assert f"swirls-proxy/{key} {reason}" in refusal(space.submit(pod(annotations={key: value})))


def test_what_the_chart_leaves_open_a_pod_must_give():
    clerk = {"kind": "clerk", "url": "http://127.0.0.1:9"}
    values = merged(NOWHERE, {"credential": {"secretName": ""}, "config": {"source": clerk}})
    with injected_namespace(values) as space:
        assert "names no default Secret" in refusal(space.submit(pod()))
        assert "no default audience" in refusal(space.submit(pod(annotations={"secret": "s"})))
        spec = space.admitted(pod(annotations={"secret": "s", "audience": "a"}))
        assert spec["volumes"][0]["secret"]["optional"] is False


@pytest.mark.parametrize(
    "config",
    [
        {"source": {"kind": "gcp", "url": "http://127.0.0.1:9", "audience": "a"}},
        {"users": {"mode": "required"}},
    ],
    ids=["gcp", "users only"],
)
def test_an_install_with_no_secret_mounts_nothing(config):
    values = merged(NOWHERE, {"credential": {"secretName": ""}, "config": config})
    with injected_namespace(values) as space:
        assert "volumes" not in space.admitted(pod())
        assert "has no effect" in refusal(space.submit(pod(annotations={"secret": "s"})))
