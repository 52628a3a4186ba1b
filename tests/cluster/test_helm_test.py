"""`helm test`, which finds out what a render can't."""

import pytest

from kit import HELMS, attempt, full_sidecar_values, merged
from kube import IMAGE_VALUES, NOWHERE, install, namespace, release

GUARDS_ALONE = {"injector": {"enabled": False}, "guards": {"enabled": True}}


@pytest.mark.parametrize("helm", HELMS)
def test_it_passes_with_no_credential_and_fails_on_a_missing_image_or_a_bad_setting(helm):
    values = merged(merged(NOWHERE, full_sidecar_values()), GUARDS_ALONE)
    values["image"] = {**IMAGE_VALUES, "digest": ""}
    with namespace() as space, release(space, values, helm):

        def helm_test(*flags):
            return attempt(helm, "test", space.name, "--namespace", space.name, *flags)

        result = helm_test("--logs")
        assert result.returncode == 0, result.stdout + result.stderr

        bad = [{"name": "SWIRLS_PROXY_LOG__LEVEL", "value": "loud"}]
        install(space, merged(values, {"extraEnv": bad}), helm)
        result = helm_test("--logs")
        assert result.returncode != 0
        assert "SWIRLS_PROXY_LOG__LEVEL" in result.stdout

        install(space, merged(values, {"image": {"tag": "absent", "pullPolicy": "Never"}}), helm)
        assert helm_test("--timeout=5s").returncode != 0
        (pod,) = space.get("pods")["items"]
        (state,) = pod["status"]["containerStatuses"]
        assert state["state"]["waiting"]["reason"] == "ErrImageNeverPull"
