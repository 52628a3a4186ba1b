"""By each way of adding the sidecar: the first call works, and the app holds no credential."""

import pytest

from kit import HELMS, example_chart, kustomize
from kube import IMAGE, STAY, TEST_IMAGE, container, curl, helm_install, pod

# Any JWT, and any token of the sandbox.
PATTERNS = r"-e 'eyJ[A-Za-z0-9_-]\{10,\}\.eyJ' -e 'sbx_[A-Za-z0-9_-]\{20\}'"
SEARCH = f"""
    find / \\( -path /proc -o -path /sys -o -path /dev -o -path /usr/local/bin \\) -prune \
      -o -type f -exec grep -ls {PATTERNS} {{}} +
    for file in /proc/[0-9]*/environ; do
      tr '\\0' '\\n' 2>/dev/null <$file | grep -q {PATTERNS} && echo environment
    done
    echo searched
"""


def leaks(app):
    *found, end = app.sh(SEARCH).split()
    assert end == "searched"
    return {place.rsplit("/", 1)[-1] for place in found}


def check(app, subject):
    assert app.first_call() == subject
    assert leaks(app) == set()
    assert app.restarts() == 0


def test_the_search_would_find_a_leak(plain, sandbox):
    careless = container(
        script=STAY,
        env=[{"name": "TOKEN", "value": sandbox.access_token()}],
        volumeMounts=[{"name": "jwt", "mountPath": "/var/run/secrets/jwt"}],
    )
    volumes = [{"name": "jwt", "secret": {"secretName": "swirls-proxy"}}]
    app = plain.start(pod(labels={}, containers=[careless], volumes=volumes)).ready()
    assert leaks(app) == {"token", "environment"}


@pytest.mark.injector
def test_a_labelled_pod(team):
    check(team.start(pod("labelled")), "team")


@pytest.mark.injector
def test_an_init_container_can_call_too(team):
    app = team.start(pod("migrating", initContainers=[container("migrate", curl())]))
    assert app.first_call("migrate") == "team"


@pytest.mark.injector
def test_a_pod_that_already_has_the_sidecar(team):
    check(team.start(pod("copy", **team.admitted(pod()))), "team")


@pytest.mark.parametrize("helm", HELMS)
def test_the_library_charts_example(plain, sandbox, helm):
    with example_chart(helm) as chart:
        helm_install(
            plain, "app", chart, {"image": TEST_IMAGE, "swirlsProxy": sandbox.values}, helm
        )
    check(plain.pod_of("app.kubernetes.io/name=app"), "plain")


def test_the_kustomize_example(plain, sandbox):
    def image(name, replacement):
        repository, tag = replacement.rsplit(":", 1)
        return {"name": name, "newName": repository, "newTag": tag}

    settings = [
        f"SWIRLS_PROXY_UPSTREAM__URL={sandbox.url}",
        f"SWIRLS_PROXY_EXCHANGE__ISSUER={sandbox.url}",
        "SWIRLS_PROXY_ALLOW_INSECURE=true",
    ]
    overlay = {
        "resources": ["../example"],
        "images": [
            image("registry.example.com/swirls-proxy", IMAGE),
            image("curlimages/curl", TEST_IMAGE),
        ],
        "configMapGenerator": [{"name": "swirls-proxy", "behavior": "merge", "literals": settings}],
    }
    plain.apply(*kustomize(overlay))
    check(plain.pod_of("app=reporter"), "plain")
