"""The binary on a real Valkey, with what the charts and Kustomize give it."""

import pytest

from kit import LEDGER_KEY, STORE_PASSWORD, attempt, env_of, kustomize, named, pod_spec, rendered
from local import BINARY, api_url, as_the_kubelet_would, call, helm_test, local_env, proxy

KEY, PASSWORD = "swirls-proxy-ledger-key", "swirls-proxy-ledger-password"
SECRET = {"key": LEDGER_KEY, "password": STORE_PASSWORD}
FILES = {KEY: SECRET, PASSWORD: SECRET}


def values(url, **settings):
    secrets = dict.fromkeys(["keySecretName", "passwordSecretName"], "swirls-proxy-ledger")
    return {"config": {"ledger": {"url": url, **settings}}, "ledger": secrets}


def kustomized():
    *_, deployment = kustomize({"resources": ["../example"], "components": ["../ledger"]})
    return pod_spec(deployment)


def replica(pod, folder, sandbox, files=FILES, **settings):
    folder.mkdir()
    env = as_the_kubelet_would(pod["initContainers"][0], folder, files)
    env.pop("SWIRLS_PROXY_SOURCE__KIND", None)
    env.pop("SWIRLS_PROXY_SOURCE__PATH", None)
    source = f"{sandbox}/idp/token"
    return env | local_env(sandbox, SOURCE__URL=source, POLICY__LIMITS="2/1h * *", **settings)


def test_sidecars_from_the_library_and_the_component_share_a_limit(
    library, sandbox, store_url, tmp_path
):
    one = replica(pod_spec(*rendered(library(values(store_url)))), tmp_path / "one", sandbox)
    two = replica(kustomized(), tmp_path / "two", sandbox, LEDGER__URL=store_url)
    with proxy(one), proxy(two):
        assert [call(api_url(env))[0] for env in (one, two, one, two)] == [200, 200, 429, 429]


def test_a_setting_names_another_key_of_the_secret(library, sandbox, store_url, tmp_path):
    given = values(store_url, name="other", password_file=f"/var/run/secrets/{PASSWORD}/auth")
    files = {**FILES, PASSWORD: {"auth": STORE_PASSWORD}}
    env = replica(pod_spec(*rendered(library(given))), tmp_path / "one", sandbox, files)
    with proxy(env):
        assert call(api_url(env))[0] == 200


def test_the_component_mounts_what_the_library_does_and_in_the_sidecar_alone(library):
    def ledger_parts(pod):
        (sidecar,), (app,) = pod["initContainers"], pod["containers"]
        assert "volumeMounts" not in app
        files = [env_of(sidecar)[f"SWIRLS_PROXY_LEDGER__{part.upper()}_FILE"] for part in SECRET]
        lists = [sidecar["volumeMounts"], pod["volumes"]]
        return files, [named(items)[name] for items in lists for name in FILES]

    wanted = pod_spec(*rendered(library(values("rediss://127.0.0.1:9"))))
    assert ledger_parts(kustomized()) == ledger_parts(wanted)


@pytest.mark.parametrize(
    ("files", "settings", "missing"),
    [(FILES, {}, "ledger.url"), ({}, {"LEDGER__URL": "redis://127.0.0.1:9"}, "ledger.key_file")],
)
def test_the_component_with_half_a_ledger_does_not_start(
    files, settings, missing, sandbox, tmp_path
):
    env = replica(kustomized(), tmp_path / "one", sandbox, files, **settings)
    result = attempt(BINARY, "exec", "--", BINARY, "--version", env=env)
    assert result.returncode != 0
    assert missing in result.stderr


def test_helm_test_needs_neither_the_store_nor_its_secrets(sandbox, tmp_path):
    result = helm_test(values("redis://127.0.0.1:9"), sandbox, tmp_path)
    assert result.returncode == 0, result.stderr
